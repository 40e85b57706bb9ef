"""From f to the mean response in the user's units, which under a transform depends on the noise."""

import numpy as np

from agp_jax.posterior.draws.ensemble import Member
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.mixture import Mixture
from agp_jax.posterior.outcomes.transforms import TRANSFORMS
from agp_jax.posterior.prediction.left_out import mean_gains


def is_curved(fit: Fit) -> bool:
    """Whether effects are in units of which f is a nonlinear function."""
    return bool(fit.response.transform) and fit.response.effect_scale is None


def model_scale(fit: Fit) -> str:
    """The name of a transform's scale."""
    return f"the {TRANSFORMS[str(fit.response.transform)].scale_name} scale"


def additive_scale(fit: Fit) -> str | None:
    """The name of the scale on which the parts of f add up, unless that is the response's own."""
    return model_scale(fit) if is_curved(fit) else fit.response.effect_scale


def mean_response(fit: Fit, f: np.ndarray, sigma: np.ndarray | float) -> np.ndarray:
    """The mean of an ordinary observation where f and the noise sd have these values."""
    if not is_curved(fit):
        return fit.response.in_units(f)
    scales = np.broadcast_to(sigma, f.shape).reshape(-1, 1)
    mixture = Mixture(np.ones(1), f.reshape(-1, 1), scales, np.inf, gains=mean_gains(fit))
    return fit.response.mean(mixture).reshape(f.shape)


def fitted_values(fit: Fit) -> tuple[np.ndarray, float]:
    """The posterior mean of f at the training rows, and the root of that of σ²."""
    ensemble = fit.ensemble

    def moments(member: Member) -> np.ndarray:
        given = member.given
        fitted = member.response - member.noise * given.solved
        return np.append(fitted, ensemble.noise_variance(given.quadratic) / (1 - 2 / ensemble.dof))

    weights, found = ensemble.map(moments, most=ensemble.few)
    mean = weights @ np.array(found)
    return mean[:-1], float(np.sqrt(mean[-1]))
