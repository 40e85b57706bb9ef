"""The terms whose sum is the covariance of f. Each is one file."""

from agp_jax.model.terms.always import Curves, Lines
from agp_jax.model.terms.base import Given, ScaledTerm, Scales, Term
from agp_jax.model.terms.components import Components
from agp_jax.model.terms.fixed import Covariates, Level
from agp_jax.model.terms.intercepts import Intercepts
from agp_jax.model.terms.linear import Linear
from agp_jax.model.terms.nonlinear import Nonlinear

TERMS: list[type[Term]] = [
    Components,
    Level,
    Covariates,
    Linear,
    Nonlinear,
    Intercepts,
    Lines,
    Curves,
]
"""The builder asks each of these whether a model has it."""

__all__ = ["TERMS", "Given", "ScaledTerm", "Scales", "Term"]
