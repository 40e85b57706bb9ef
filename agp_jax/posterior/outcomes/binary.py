"""A response of two labels."""

import dataclasses
from typing import Any, Self

import numpy as np
import pandas as pd

from agp_jax.model.outcomes import Binary, Outcome
from agp_jax.posterior.mixture import Mixture
from agp_jax.posterior.outcomes.base import Response


@dataclasses.dataclass(frozen=True, eq=False)
class BinaryResponse(Response):
    kind = "binary"
    task = "classification"

    classes: np.ndarray = dataclasses.field(kw_only=True)  # the positive one last

    @property
    def outcome(self) -> Outcome:
        return Binary()

    def observed(self, y: np.ndarray) -> np.ndarray:
        return self.classes[(y > 0).astype(int)]

    def probability(self, mixture: Mixture) -> np.ndarray:
        return mixture.above_zero()

    def expected(self, mixture: Mixture, level: float) -> pd.DataFrame:
        return pd.DataFrame({"probability": self.probability(mixture)})

    def report(self, mixture: Mixture, level: float) -> pd.DataFrame:
        second = self.probability(mixture)
        names = [f"probability_{label}" for label in self.classes]
        table = pd.DataFrame(np.column_stack([1 - second, second]), columns=names)
        table.insert(0, "label", self.observed(second - 0.5))
        return table

    @property
    def event(self) -> Any:
        return self.classes[1]

    @property
    def effect_scale(self) -> str:
        return "the probit scale"

    def scale_sentences(self) -> list[str]:
        return [f"Effects and shares are on the probit scale of {str(self.event)!r}."]

    def to_payload(self) -> dict[str, Any]:
        classes = self.classes
        labels = (classes.astype(np.int64) if classes.dtype.kind in "Mm" else classes).tolist()
        if not all(isinstance(label, str | int | float) for label in labels):
            raise ValueError(f"Only text, numbers and dates can be saved as labels, not {labels}.")
        return {"name": self.name, "labels": labels, "dtype": classes.dtype.name}

    @classmethod
    def from_payload(cls, payload: dict[str, Any]) -> Self:
        return cls(payload["name"], classes=np.array(payload["labels"], payload["dtype"]))
