"""Joint draws of f, and of new observations, at a set of rows."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.linalg.lapack import dpstrf

from agp_jax.model import covariance as cov
from agp_jax.model.linear_term import predictor_blocks
from agp_jax.model.model import Model, Rows
from agp_jax.model.nonlinear_term import nonlinear_gram
from agp_jax.model.state import Extras, Structure
from agp_jax.posterior.draws.ensemble import Member
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.draws.protocols import Design
from agp_jax.posterior.prediction.batches import designs, joined, narrowed, tiles
from agp_jax.posterior.prediction.units import is_curved, mean_response
from agp_jax.runtime.programs import compiled

MOST_ROWS = 4096


@compiled
def _among(model: Model, structure: Structure, extras: Extras, left: Rows, right: Rows) -> Array:
    return cov.covariance(model, structure, extras, left, right)


@compiled
def _against(
    model: Model, structure: Structure, extras: Extras, support: Array, rows: Rows
) -> Array:
    return cov.anchored_covariance(model, structure, extras, support, rows)


def joint_draws(fit: Fit, X: Any, size: int, noise: bool, seed: Any) -> np.ndarray:
    """(size, m) draws in the user's units."""
    ensemble, model = fit.ensemble, fit.ensemble.roomy
    encoded = _encoded(fit, X)
    rows = joined([narrowed(fit, design) for design in encoded])
    parts, m = tiles(rows, model), rows.x.shape[1]
    missed = _linear_gram(fit, encoded) - rows.linear.T @ rows.linear if ensemble.has_linear else 0
    if ensemble.has_nonlinear:
        basis = jax.tree.map(np.asarray, fit.model.nonlinear_basis)
        nonlinear = nonlinear_gram(basis, np.hstack([design.x for design in encoded]))

    # Members are visited in threads, so every random choice is made here, before that.
    rng = np.random.default_rng(seed)
    weights, labels = ensemble.map(lambda member: member.draw, most=size)
    source = np.array(labels)[rng.choice(len(labels), size, p=weights)]
    draws = rng.standard_normal((size, m))
    errors = rng.standard_normal((size, m)) if noise else np.zeros((size, 1))
    dof = ensemble.dof
    inflation = np.ones(size) if math.isinf(dof) else dof / rng.chisquare(dof, size)

    def across(program: Any, member: Member, left: Any) -> np.ndarray:
        draw = ensemble.padded_draw(member.structure, member.extras)
        return np.hstack([program(model, *draw, left, part) for part in parts])[:, :m]

    def fill(member: Member) -> None:
        own, given = source == member.draw, member.given
        if not own.any():
            return
        cross = across(_against, member, ensemble.padded_terms(given)[0])[: len(given.support)]
        prior = np.vstack([across(_among, member, part) for part in parts])[:m]
        prior += member.linear_variance * missed
        if member.nonlinear_variance:
            prior += member.nonlinear_variance * nonlinear[member.rate]
        explained, mean = given.root @ cross, given.weights @ cross
        if given.block is not None:
            mean += given.block.mean(rows.groups)
            prior -= given.block.explained_covariance(rows.groups, cross)
        root = _semidefinite_root(prior - explained.T @ explained)
        sigma = np.sqrt(ensemble.noise_variance(given.quadratic) * inflation[own, None])
        f = mean + sigma * (draws[own, : len(root)] @ root)
        if noise or not is_curved(fit):
            added = sigma * errors[own] if noise else None
            draws[own] = fit.response.drawn(f, added, member.extras.outcome, sigma)
        else:
            draws[own] = mean_response(fit, f, sigma)

    ensemble.map(fill, root=True, most=size)
    return draws


def _encoded(fit: Fit, X: Any) -> list[Design]:
    encoded, count = [], 0
    for design in designs(fit, X):
        encoded.append(design)
        count += design.x.shape[1]
        if count > MOST_ROWS:
            raise ValueError(
                f"Joint draws factorise a matrix with a row for each row of X, and take at most "
                f"{MOST_ROWS:,} rows. Pass fewer, or use predict_interval, which has no limit."
            )
    return encoded


def _linear_gram(fit: Fit, encoded: list[Design]) -> np.ndarray:
    """ZZᵀ/p of new rows, which with p > n is mostly outside the span of the training rows."""
    basis = jax.tree.map(np.asarray, fit.model.linear_basis)
    m = sum(design.x.shape[1] for design in encoded)
    gram = np.zeros((m, m))
    for block in predictor_blocks(fit.model.n_predictors, m):
        x = np.hstack([design.x[block] for design in encoded])
        z = (x - basis.center[block, None]) * basis.gain[block, None]
        gram += z.T @ z
    return gram


def _semidefinite_root(matrix: np.ndarray) -> np.ndarray:
    """(rank, m) R with RᵀR the matrix. A smooth f has a singular covariance, so this pivots."""
    factor, pivots, rank, _ = dpstrf(matrix, tol=1e-10 * max(matrix.diagonal().max(), 0.0))
    return np.triu(factor[:rank])[:, np.argsort(pivots)]
