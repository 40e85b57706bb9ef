"""A trial of a proposal on a few rows, which turns most down before the whole score is paid for.

This is delayed acceptance (Christen and Fox, 2005). The second stage takes the verdict back out,
so the rows that are tried change how fast a chain moves and not where it goes.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from agp_jax.model import covariance as cov
from agp_jax.model.dense import solve_bordered
from agp_jax.model.likelihood import marginal
from agp_jax.model.model import Model
from agp_jax.model.rows import Pairs
from agp_jax.model.state import Point

# A small gap says little of all the rows, and a larger one understates theirs.
_DOUBT, _SLOPE = 1.0, 2.0
# However wrong a trial is, it slows a move by no more than e³.
_STRONGEST = 3.0


def draw_trial_rows(key: Array, model: Model, size: int) -> Array:
    """One from each of `size` runs of the anchors, among which every covariance is known."""
    anchors = model.anchors
    count = ((jnp.diff(anchors, prepend=-1) > 0) & (anchors < model.sizes.rows)).sum()
    edges = jnp.arange(size + 1) * count // size
    steps = jax.random.uniform(key, (size,)) * jnp.diff(edges)
    return anchors[edges[:-1] + steps.astype(int)]


def trial_score(model: Model, point: Point, response: Array, index: Array) -> Array:
    """The exact log likelihood of these rows alone, less a constant."""
    rows, sizes = model.rows.take(index), model.sizes._replace(rows=jnp.asarray(len(index)))
    diagonal = model.noise.variances(point)[index] + cov.remainder(model, point, rows)
    solution = solve_bordered(cov.covariance(model, point, Pairs(rows)), diagonal, response[index])
    return marginal(dataclasses.replace(model, sizes=sizes), *solution[:2])


def verdict(gain: Array) -> Array:
    """The first stage's log ratio, from the gain in `trial_score`. It must be an odd function."""
    strength = jnp.clip(_SLOPE * (jnp.abs(gain) - _DOUBT), 0, _STRONGEST)
    return jnp.where(jnp.isnan(gain), 0.0, jnp.sign(gain) * strength)
