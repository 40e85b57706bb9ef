"""A trial of a proposal on a few rows, which turns most down before the whole score is paid for.

This is delayed acceptance (Christen and Fox, 2005). The second stage takes the verdict back out,
so the rows that are tried change how fast a chain moves and not where it goes.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from agp_jax.model import covariance as cov
from agp_jax.model.dense import DenseLikelihood, border, bordered_terms
from agp_jax.model.likelihood import marginal
from agp_jax.model.model import Model, noise_variances
from agp_jax.model.state import Extras, Structure

_SIZES = (255, 127)
_ROWS_PER_TRIAL_ROW = 2.5  # with fewer, a trial costs about what it saves
# A small gap says little of all the rows, and a larger one understates theirs.
_DOUBT, _SLOPE = 1.0, 2.0
# However wrong a trial is, it slows a move by no more than e³.
_STRONGEST = 3.0


def default_trial_rows(model: Model) -> int:
    """0 for a small model, and on a device that scores in batches, where no score is skipped."""
    if model.likelihood.batch_size > 1:
        return 0
    return next((size for size in _SIZES if _ROWS_PER_TRIAL_ROW * size <= len(model.anchors)), 0)


def draw_trial_rows(key: Array, model: Model, size: int) -> Array:
    """One from each of `size` runs of the anchors, among which every covariance is known."""
    anchors = model.anchors
    count = ((jnp.diff(anchors, prepend=-1) > 0) & (anchors < model.sizes.rows)).sum()
    edges = jnp.arange(size + 1) * count // size
    steps = jax.random.uniform(key, (size,)) * jnp.diff(edges)
    return anchors[edges[:-1] + steps.astype(int)]


def trial_score(
    model: Model, structure: Structure, extras: Extras, response: Array, rows: Array
) -> Array:
    """The exact log likelihood of these rows alone, less a constant."""
    sizes = model.sizes._replace(rows=jnp.asarray(len(rows)))
    few = dataclasses.replace(model, likelihood=DenseLikelihood(), sizes=sizes)
    noise = noise_variances(model, extras)[rows]
    noise += cov.linear_variance(model, structure) * model.rows.linear_remainder[rows]
    sigma = cov.anchored_covariance(few, structure, extras, rows, model.rows, rows)
    bordered = border(sigma + jnp.diag(noise), response[rows], noise)
    return marginal(few, *bordered_terms(bordered, len(rows)))


def verdict(gain: Array) -> Array:
    """The first stage's log ratio, from the gain in `trial_score`. It must be an odd function."""
    strength = jnp.clip(_SLOPE * (jnp.abs(gain) - _DOUBT), 0, _STRONGEST)
    return jnp.where(jnp.isnan(gain), 0.0, jnp.sign(gain) * strength)
