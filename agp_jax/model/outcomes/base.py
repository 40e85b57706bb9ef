"""The interface of an outcome, as the likelihood, the steps and the driver use it."""

import dataclasses
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from agp_jax.model.arrays import Values


class Outcome:
    """A pytree within the model. `model.y` is an initial z, which the search fits.

    An outcome's own parameters are a vector of unconstrained numbers in `Extras.outcome`.

    Attributes:
        has_latent: Whether z is part of the state, and not `model.y` itself.
        learns_noise: Whether σ² is integrated out, and not fixed at 1.
        search_noise_floor: The least noise variance that the search allows in `model.y`.
        row_fields: The fields that have an entry for each row.
    """

    has_latent: ClassVar[bool]
    learns_noise: ClassVar[bool]
    search_noise_floor: ClassVar[float] = 0.0
    row_fields: ClassVar[tuple[str, ...]] = ()

    def check(self, y: np.ndarray) -> None:
        """Raise ValueError unless `y` can be an initial z."""

    def bounds(self, y: Array, parameters: Values) -> tuple[Array, Array]:
        """The least and the greatest z of each row. They are equal for a value seen exactly."""
        return y, y

    def exact_rows(self) -> Values | bool:
        """Whether z was seen exactly, for all rows or for each."""
        return not self.has_latent

    def first_parameters(self) -> Values | None:
        """Parameters under which `model.y` is within its bounds, or None if there are none."""
        return None

    def log_prior(self, parameters: Values) -> Array:
        return jnp.zeros(())

    def stretched(self, parameters: Array, log_factor: Array) -> Array:
        """Where σ is fixed: parameters whose bounds are larger by a factor. It keeps volume."""
        return parameters

    def padded(self, n_rows: int) -> Self:
        """The outcome with zeros up to this many rows. Their bounds are never used."""
        arrays = {name: np.asarray(getattr(self, name)) for name in self.row_fields}
        longer = {name: np.pad(each, (0, n_rows - len(each))) for name, each in arrays.items()}
        return dataclasses.replace(self, **longer)  # type: ignore[type-var]
