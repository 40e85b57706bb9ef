"""Every scale of f at once, a step along its grid."""

import jax.numpy as jnp
from jax import Array

from agp_jax.model.groups import STEPS_PER_RHO_STEP
from agp_jax.model.state import Extras, Structure


def all_shifted(
    structure: Structure, extras: Extras, sign: Array
) -> tuple[Structure, Extras, Array]:
    """The shifted scales, and whether no dense term was switched off by the shift."""
    linear, nonlinear = structure.linear_index, extras.nonlinear_index
    structure = structure._replace(
        rho_index=structure.rho_index + sign * (structure.sizes > 0),
        linear_index=linear + sign * (linear > 0),
    )
    extras = extras._replace(nonlinear_index=nonlinear + sign * (nonlinear > 0))
    if extras.intercepts is not None:
        extras = extras._replace(intercepts=extras.intercepts + sign * STEPS_PER_RHO_STEP)
    return structure, extras, (sign >= 0) | ~jnp.any(jnp.stack([linear, nonlinear]) == 1)
