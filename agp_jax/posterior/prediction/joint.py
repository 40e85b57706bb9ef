"""Joint draws of f, and of new observations, at a set of rows."""

import math
import warnings

import numpy as np

from agp_jax.model.rows import Rows
from agp_jax.posterior.draws.ensemble import Member
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.prediction.batches import compacted, designs, featured, joined
from agp_jax.posterior.prediction.pointwise import predictive
from agp_jax.posterior.prediction.units import is_curved, mean_response
from agp_jax.tables.kinds import TableLike

MOST_ROWS = 4096  # Each draw factorises the rows' covariance, which then takes 128 MiB.


def joint_draws(fit: Fit, X: TableLike, size: int, noise: bool, seed: int) -> np.ndarray:
    """(size, m) draws in the user's units."""
    ensemble, rows = fit.ensemble, _rows(fit, X)
    moments, m = ensemble.jointly(rows, compacted(fit, rows)), rows.size

    # Members are visited in threads, so every random choice is made here, before that.
    rng = np.random.default_rng(seed)
    weights, labels = ensemble.map(lambda member: member.draw, most=size)
    source = np.array(labels)[rng.choice(len(labels), size, p=weights)]
    normals, draws = rng.standard_normal((size, m + ensemble.n_features)), np.empty((size, m))
    errors = rng.standard_normal((size, m)) if noise else np.zeros((size, 1))
    if noise and (fit.calibrates or fit.known_noise.column is not None):
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # given for `rows`
            errors *= np.sqrt(predictive(fit, X, lambda mixture: mixture.context.noise[:, 0]))
    dof = ensemble.dof
    inflation = np.ones(size) if math.isinf(dof) else dof / rng.chisquare(dof, size)

    def fill(member: Member) -> None:
        own, given = source == member.draw, member.given
        if not own.any():
            return
        mean, root = moments(member)
        sigma = np.sqrt(ensemble.noise_variance(given.quadratic) * inflation[own, None])
        f = mean + sigma * (normals[own, : len(root)] @ root)
        if noise or not is_curved(fit):
            added = sigma * errors[own] if noise else None
            draws[own] = fit.response.drawn(f, added, member.point.extras.outcome, sigma)
        else:
            draws[own] = mean_response(fit, f, sigma)

    try:
        ensemble.map(fill, root=True, most=size)
    finally:
        fit.host.matrix.clear()  # it holds the user's rows
    return draws


def _rows(fit: Fit, X: TableLike) -> Rows:
    pieces, count = [], 0
    for design in designs(fit, X):
        count += design.x.shape[1]
        if count > MOST_ROWS:
            raise ValueError(
                f"Joint draws factorise a matrix with a row for each row of X, and take at most "
                f"{MOST_ROWS:,} rows. Pass fewer, or use predict_interval, which has no limit."
            )
        pieces.append(featured(fit, design))
    return joined(pieces)
