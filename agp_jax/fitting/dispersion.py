"""A count's overdispersion, which sets how much a row's exposure weighs."""

import dataclasses

import numpy as np

from agp_jax.posterior.outcomes import CountResponse
from agp_jax.search.pilot import Pilot, PilotFit
from agp_jax.storage.records import Training


def likeliest_dispersion(pilot: Pilot, option: Training) -> tuple[float, PilotFit] | None:
    """α in the variance μ + αμ², which here fixes the size of the noise and not only its shape."""
    response = option.response
    if not isinstance(response, CountResponse) or not np.ptp(response.exposures):
        return None
    fits = {}
    # The first guess is about the overall rate, so it counts the signal in and is too large.
    shares = 1.0, 1 / 3, 1 / 9, 1 / 27, 1 / 81, 0.0
    for dispersion in {share * response.dispersion for share in shares}:
        other = with_dispersion(option, dispersion)
        multiples = option.observation_weights / other.observation_weights
        unit = np.log1p(dispersion + 1 / (response.rate * response.reference))
        fits[dispersion] = pilot.fit(other.y, multiples, unit)
    return max(fits.items(), key=lambda item: item[1].mode.evidence)


def with_dispersion(training: Training, dispersion: float) -> Training:
    old, y = training.response, training.y
    assert isinstance(old, CountResponse)
    new = dataclasses.replace(old, dispersion=dispersion)
    weights = training.observation_weights / old.precisions(y) * new.precisions(y)
    return dataclasses.replace(
        training.specified(response=new), y=new.first_latent(), observation_weights=weights
    )
