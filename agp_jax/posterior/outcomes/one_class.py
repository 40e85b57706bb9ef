"""One of three or more classes in no order, against the rest."""

import dataclasses
from typing import Self

import numpy as np

from agp_jax.posterior.outcomes.binary import BinaryResponse
from agp_jax.posterior.outcomes.labels import Labels
from agp_jax.tables.kinds import Json


@dataclasses.dataclass(frozen=True, eq=False)
class ClassResponse(BinaryResponse):
    """One class against the rest. Its own `classes` are the rest and that class.

    Attributes:
        among: The response's name, and all of its classes with their weights.
        place: This class's place among them.
        places: That of each training row's class.
    """

    kind = "class"
    row_fields = ("places",)

    among: Labels = dataclasses.field(kw_only=True)
    place: int = dataclasses.field(kw_only=True)
    places: np.ndarray = dataclasses.field(kw_only=True)

    @classmethod
    def of(cls, among: Labels, place: int, places: np.ndarray) -> Self:
        label = among.classes[place]
        classes = np.array([f"not {label}", label], object)
        name = f"{among.name} = {label}"
        return cls(name, classes=classes, among=among, place=place, places=places)

    @property
    def n_fits(self) -> int:
        return len(self.among.classes)

    @property
    def effect_scale(self) -> str:
        return f"the probit scale of {str(self.event)!r}"

    @property
    def event_in_words(self) -> str:
        return self.name

    def strata(self, y: np.ndarray) -> np.ndarray:
        return self.places

    def precisions(self, y: np.ndarray) -> np.ndarray | float:
        weights = self.among.class_weights
        return 1.0 if weights is None else 1 / np.array(weights)[self.places]

    def to_payload(self) -> Json:
        return self.among.to_payload() | {"place": self.place, "places": self.places}

    @classmethod
    def from_payload(cls, payload: Json) -> Self:
        return cls.of(Labels.from_payload(payload), payload["place"], payload["places"])
