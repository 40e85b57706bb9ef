"""Steps of the sampler. Each factory returns `step(key, state, model) -> (state, info)`."""

from agp_jax.steps.adaptation import adapt_importance, update_active_set
from agp_jax.steps.adapter import as_blackjax
from agp_jax.steps.add_remove import add_remove
from agp_jax.steps.auxiliary import draw_components, draw_noise
from agp_jax.steps.base import MoveInfo, Step
from agp_jax.steps.birth_death import birth_death
from agp_jax.steps.combinators import random_choice, repeat, sequence
from agp_jax.steps.correlated_swap import correlated_swap
from agp_jax.steps.custom import from_proposal
from agp_jax.steps.fitted import fitted_jumps
from agp_jax.steps.gibbs import griddy_gibbs, update_tau
from agp_jax.steps.inter_component import cross_donate, paired_donate, paired_swap
from agp_jax.steps.latent import latent_rescale, latent_response
from agp_jax.steps.move import interleave
from agp_jax.steps.neighbourhood import dmtm, mixed_dmtm, prns, rns
from agp_jax.steps.recall import recall
from agp_jax.steps.scale_walk import scale_walk
from agp_jax.steps.shape_walk import redraw_idle, shape_walk
from agp_jax.steps.side_by_side import side_by_side
from agp_jax.steps.split_merge import split_merge
from agp_jax.steps.term_walk import intercept_walk, nonlinear_walk
from agp_jax.steps.wild_rows import wild_rows

__all__ = [
    "MoveInfo",
    "Step",
    "adapt_importance",
    "add_remove",
    "as_blackjax",
    "birth_death",
    "correlated_swap",
    "cross_donate",
    "dmtm",
    "draw_components",
    "draw_noise",
    "fitted_jumps",
    "from_proposal",
    "griddy_gibbs",
    "intercept_walk",
    "interleave",
    "latent_rescale",
    "latent_response",
    "mixed_dmtm",
    "nonlinear_walk",
    "paired_donate",
    "paired_swap",
    "prns",
    "random_choice",
    "recall",
    "redraw_idle",
    "repeat",
    "rns",
    "scale_walk",
    "sequence",
    "shape_walk",
    "side_by_side",
    "split_merge",
    "update_active_set",
    "update_tau",
    "wild_rows",
]
