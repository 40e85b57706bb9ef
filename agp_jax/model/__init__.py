"""The model in pure JAX: prior, state and likelihood."""

from agp_jax.model.build import build_model, initial_state
from agp_jax.model.dense import DenseLikelihood
from agp_jax.model.low_rank import LowRankLikelihood
from agp_jax.model.model import Model, log_likelihood, log_prior
from agp_jax.model.prior import Prior
from agp_jax.model.state import State, Structure

__all__ = [
    "DenseLikelihood",
    "LowRankLikelihood",
    "Model",
    "Prior",
    "State",
    "Structure",
    "build_model",
    "initial_state",
    "log_likelihood",
    "log_prior",
]
