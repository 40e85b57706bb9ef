"""What binary, ordinal and many-class responses share: their labels and class weights."""

import abc
import dataclasses
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr

from agp_jax.posterior.mixture import Mixture
from agp_jax.posterior.outcomes.base import Response
from agp_jax.posterior.outcomes.shares import Share, shares_by_class
from agp_jax.tables.kinds import Json


class Labels(NamedTuple):
    """A response's name, and its classes with their weights. See `LabelledResponse`."""

    name: str
    classes: np.ndarray
    class_weights: tuple[float, ...] | None

    def weighted(self, chances: np.ndarray) -> np.ndarray:
        """(m, classes) probabilities that add up to 1, from the model's own."""
        chances = chances * (self.class_weights or 1.0)
        return chances / chances.sum(axis=1, keepdims=True)

    def table(self, chances: np.ndarray) -> pd.DataFrame:
        table = pd.DataFrame(chances, columns=[f"probability_{label}" for label in self.classes])
        table.insert(0, "label", self.classes[chances.argmax(axis=1)])
        return table

    def weight_sentences(self) -> list[str]:
        if self.class_weights is None:
            return []
        pairs = zip(self.classes, self.class_weights, strict=True)
        listed = ", ".join(f"{weight:.3g} for {str(label)!r}" for label, weight in pairs)
        return [f"Predicted probabilities are weighted by the classes' mean weights: {listed}."]

    def to_payload(self) -> Json:
        classes = self.classes
        labels = (classes.astype(np.int64) if classes.dtype.kind in "Mm" else classes).tolist()
        if not all(isinstance(label, str | int | float) for label in labels):
            raise ValueError(f"Only text, numbers and dates can be saved as labels, not {labels}.")
        dtype = "str" if classes.dtype.kind == "U" else classes.dtype.name
        own = {"name": self.name, "class_weights": self.class_weights}
        return own | {"labels": labels, "dtype": dtype}

    @classmethod
    def from_payload(cls, payload: Json) -> Self:
        classes, weights = np.array(payload["labels"], payload["dtype"]), payload["class_weights"]
        return cls(payload["name"], classes, weights and tuple(weights))


@dataclasses.dataclass(frozen=True, eq=False)
class LabelledResponse(Response):
    """A response of labels.

    Attributes:
        classes: The labels, from the lowest latent response to the highest.
        class_weights: Each class's mean sample weight, if they differ. Its probability is
            multiplied by that, as it would be had the class been so much more common.
    """

    misfit_advice = (
        "Do not take the predicted chances at face value, and check them on held-out rows."
    )

    classes: np.ndarray = dataclasses.field(kw_only=True)
    class_weights: tuple[float, ...] | None = dataclasses.field(default=None, kw_only=True)

    @abc.abstractmethod
    def codes(self, y: np.ndarray) -> np.ndarray:
        """The training rows' places in `classes`, from `model.y`."""

    @abc.abstractmethod
    def _unweighted(self, mixture: Mixture) -> np.ndarray:
        """(m, classes) the model's own probabilities."""

    @property
    def labels(self) -> Labels:
        return Labels(self.name, self.classes, self.class_weights)

    @property
    def event_in_words(self) -> str:
        """A label such as 1 or True says nothing without the response's name."""
        is_telling = isinstance(self.event, str) and not self.event[:1].isdigit()
        return str(self.event) if is_telling else f"{self.name} = {self.event}"

    def probabilities(self, mixture: Mixture) -> np.ndarray:
        chances = self._unweighted(mixture)
        return chances if self.class_weights is None else self.labels.weighted(chances)

    def upper_chance(self, first: int, f: np.ndarray, cuts: np.ndarray) -> np.ndarray:
        """(draws, m) the chance of class `first` or above, at cut points (draws, classes - 1)."""
        if self.class_weights is None:
            return ndtr(f - cuts[:, first - 1, None])
        below = ndtr(cuts[:, None] - f[..., None])
        chances = np.diff(below, prepend=0, append=1) * self.class_weights
        return chances[..., first:].sum(axis=-1) / chances.sum(axis=-1)

    def shares(self, mixture: Mixture, y: np.ndarray) -> Iterator[Share]:
        chances, scores = self._unweighted(mixture), mixture.mean()
        # Leaving a row out lowers its own label's chance, which decides the order if f is level.
        is_level = scores.var() < np.mean(mixture.of_signal().sd() ** 2)
        return shares_by_class(self.classes, self.codes(y), chances, scores * (not is_level))

    def observed(self, y: np.ndarray) -> np.ndarray:
        return self.classes[self.codes(y)]

    def precisions(self, y: np.ndarray) -> np.ndarray | float:
        weights = self.class_weights
        return 1.0 if weights is None else 1 / np.array(weights)[self.codes(y)]

    def report(self, mixture: Mixture, level: float) -> pd.DataFrame:
        return self.labels.table(self.probabilities(mixture))

    @property
    def effect_scale(self) -> str:
        return "the probit scale"

    def to_payload(self) -> Json:
        return self.labels.to_payload() | {name: getattr(self, name) for name in self.row_fields}

    @classmethod
    def from_payload(cls, payload: Json) -> Self:
        by_row = {name: payload[name] for name in cls.row_fields}
        return cls(**Labels.from_payload(payload)._asdict(), **by_row)
