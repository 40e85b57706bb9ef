"""What answers, files and the command line may ask of an outcome."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from agp_jax.model.outcomes import Outcome
from agp_jax.posterior.mixture import Mixture


@dataclasses.dataclass(frozen=True, eq=False)
class Response(abc.ABC):
    """The user's response. Each mixture is a predictive distribution of the latent one, z.

    Effects are given on the scale of `center + scale * z`.

    Attributes:
        kind: The outcome's name in a saved file.
        task: What the summary calls the fit.
    """

    kind: ClassVar[str]
    task: ClassVar[str]

    name: str
    center: float = 0.0
    scale: float = 1.0

    @property
    @abc.abstractmethod
    def outcome(self) -> Outcome:
        """The model's side of this outcome."""

    @abc.abstractmethod
    def observed(self, y: np.ndarray) -> np.ndarray:
        """The training responses as the user gave them, from `model.y`."""

    @abc.abstractmethod
    def expected(self, mixture: Mixture, level: float) -> pd.DataFrame:
        """What to set beside observed values: predicted, lower and upper, or probability."""

    @abc.abstractmethod
    def report(self, mixture: Mixture, level: float) -> pd.DataFrame:
        """The table that `agp-jax predict` writes."""

    def in_units(self, z: np.ndarray) -> np.ndarray:
        return self.center + self.scale * z

    def mean(self, mixture: Mixture) -> np.ndarray:
        return self.in_units(mixture.mean())

    def sd(self, mixture: Mixture) -> np.ndarray:
        return self.scale * mixture.sd()

    def interval(self, mixture: Mixture, level: float) -> np.ndarray:
        return self.in_units(mixture.interval(level))

    def probability(self, mixture: Mixture) -> np.ndarray:
        raise ValueError("predict_proba needs a binary outcome. Use predict_interval.")

    @property
    def event(self) -> Any:
        """The observed value whose probability `expected` gives, if it gives one."""
        return None

    @property
    def effect_scale(self) -> str | None:
        """The scale of effects, for an axis, unless that is the response's own."""
        return None

    def scale_sentences(self) -> list[str]:
        """What the summary says of that scale."""
        return []

    def to_payload(self) -> dict[str, Any]:
        """JSON values. It raises ValueError for a response that cannot be saved."""
        return dataclasses.asdict(self)

    @classmethod
    def from_payload(cls, payload: dict[str, Any]) -> Self:
        return cls(**payload)
