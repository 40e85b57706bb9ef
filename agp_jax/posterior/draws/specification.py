"""The model that a fit is of, as it was settled before any sampling."""

import dataclasses

from agp_jax.model.prior import Prior
from agp_jax.model.terms import Scales
from agp_jax.posterior.draws.known_noise import KnownNoise
from agp_jax.posterior.outcomes import Response

GROSS_RATE = 1e-30
"""The prior odds of a wild row where the noise is uneven, and large residuals are expected."""


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Specification:
    """It follows from the table and the user's arguments, whatever the sampler and the device.

    Attributes:
        prior: As the user gave it, with the number of components written out.
        response: The outcome and its transform.
        known_noise: The scale of the weights, and any noise by level.
        scales: Those that the pilot fit learnt for the dense nonlinear term.
        pilot_rows: How many rows the pilot fit has, or None if there is none.
        has_nonlinear: Whether the model may have the dense nonlinear term.
        uneven_noise: Whether the noise varies with the fit in a way that no transform mends.
        calibrates: Whether intervals follow uneven errors, and bands allow for unseen effects.
    """

    prior: Prior
    response: Response
    known_noise: KnownNoise = dataclasses.field(default_factory=KnownNoise)
    scales: Scales | None = None
    pilot_rows: int | None = None
    has_nonlinear: bool = True
    uneven_noise: bool = False
    calibrates: bool = False

    @property
    def applied_prior(self) -> Prior:
        """The prior that the model is built with."""
        prior = self.prior
        if not self.has_nonlinear:
            prior = dataclasses.replace(prior, nonlinear_grid=(0.0,))
        if not self.uneven_noise:
            return prior
        return dataclasses.replace(prior, wild_rate=min(prior.wild_rate, GROSS_RATE))

    def describe(self) -> dict[str, str]:
        """What was left to the data, in words."""
        lines = {}
        if self.pilot_rows:
            lines["survey"] = f"a pilot fit to {self.pilot_rows} rows: transform, noise and scales"
        if self.uneven_noise:
            lines["wild rows"] = (
                f"only gross outliers (odds {GROSS_RATE:g}), as the noise is uneven"
            )
        return lines
