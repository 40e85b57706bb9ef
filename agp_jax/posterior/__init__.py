"""From draws to answers: predictions, structure, effects, diagnostics and plots."""

from agp_jax.posterior.checks.diagnostics import Diagnostics
from agp_jax.posterior.posterior import ClassPosteriors, Posterior
from agp_jax.posterior.summary import Summary

__all__ = ["ClassPosteriors", "Diagnostics", "Posterior", "Summary"]
