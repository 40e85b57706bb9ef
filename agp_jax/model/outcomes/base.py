"""What the likelihood, the steps and the driver may ask of an outcome."""

from typing import ClassVar, Self

import numpy as np
from jax import Array


class Outcome:
    """A pytree within the model. `model.y` is a first z, which the search reads as numbers.

    Attributes:
        has_latent: Whether z is part of the state, and not `model.y` itself.
        learns_noise: Whether σ² is integrated out, and not fixed at 1.
        search_noise_floor: The least noise variance that the search allows in `model.y`.
    """

    has_latent: ClassVar[bool]
    learns_noise: ClassVar[bool]
    search_noise_floor: ClassVar[float] = 0.0

    def check(self, y: np.ndarray) -> None:
        """Raise ValueError unless `y` can be a first z."""

    def padded(self, n_rows: int) -> Self:
        """The outcome with any arrays of its own extended to this many rows."""
        return self

    def first_latent(self, y: Array) -> Array | None:
        return y if self.has_latent else None
