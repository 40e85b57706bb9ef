"""Why each row has its prediction: the posterior mean of f, split among the columns."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from agp_jax.model.rows import Rows
from agp_jax.posterior.attribution.shapley import Game, shapley_values
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.effects.adjustments import stepped
from agp_jax.posterior.effects.values import AVERAGED_ROWS, covariate_features
from agp_jax.posterior.prediction.batches import designs
from agp_jax.runtime.threads import blas_threads
from agp_jax.tables.kinds import TableLike

BASELINE = "(baseline)"


def explanation_table(fit: Fit, X: TableLike) -> pd.DataFrame:
    encoder, explainer = fit.encoder, _Explainer(fit)
    in_play = sorted({*np.flatnonzero(encoder.selectable).tolist(), *encoder.adjusted})
    try:
        with blas_threads(fit.model.n_rows, 1):
            values = np.hstack([explainer(rows)[in_play] for rows in _blocks(fit, X)])
    finally:
        fit.host.matrix.clear()  # it holds the user's rows
    baseline = np.full(values.shape[1], explainer.baseline)
    names, heading = fit.names(in_play), BASELINE
    while heading in names:  # the user's column keeps its name
        heading = f"({heading})"
    table = pd.DataFrame(
        fit.response.scale * np.vstack([baseline, values]).T,
        index=X.index if isinstance(X, pd.DataFrame) else None,
        columns=[heading, *names],
    )
    table.iloc[:, 0] += fit.response.center
    return table


def _blocks(fit: Fit, X: TableLike) -> Iterator[Rows]:
    size = 256  # It bounds the memory of the matrices of rows by anchors.
    for design in designs(fit, X):
        for start in range(0, design.x.shape[1], size):
            own = (design.x, design.covariates, design.groups)
            x, covariates, groups = (each[:, start : start + size] for each in own)
            yield Rows(x.astype(float), covariates, groups, np.ones(x.shape[1]), {})


class _Explainer:
    """Shapley values are linear in f, so each kernel is explained once, at its mean load."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._anchors = fit, fit.ensemble.anchors
        self._background = background = fit.host.spread(AVERAGED_ROWS)
        weights, members, shared = fit.ensemble.shared(fit.max_draws)
        self._loads = {each.kernel: weights[each.owners] @ each.loads for each in shared}
        self._slopes = self._covariate_slopes()
        blocks = (term for term in fit.host.model.terms if term.blocks)
        by_code = (fit.ensemble.intercepts_by_code(term, weights, members) for term in blocks)
        self._intercepts = next(by_code, [])
        games = self._games(background)
        self.baseline = sum(game.worth([])[0] for game in games)
        self.baseline += sum(each.mean() for each in self._of_groups(background))

    def __call__(self, rows: Rows) -> np.ndarray:
        """(p, m) each column's Shapley value at each row."""
        values, usual = np.zeros(rows.x.shape), self._background
        for players, own in shapley_values(self._games(rows)):
            values[players] += own
        moved = rows.covariates - usual.covariates.mean(axis=1, keepdims=True)
        for j, features in covariate_features(self._fit).items():
            values[j] = self._slopes[features] @ moved[features]
        sides = self._of_groups(rows), self._of_groups(usual)
        for j, own, others in zip(self._fit.encoder.groups, *sides, strict=True):
            values[j] = own - others.mean()
        return values

    def _games(self, rows: Rows) -> Iterator[Game]:
        columns = dict(enumerate(rows.x))
        for kernel, load in self._loads.items():
            yield Game(kernel, load, self._anchors, self._background, rows, columns)

    def _covariate_slopes(self) -> np.ndarray:
        points = stepped(self._fit, np.eye(len(self._background.covariates)))
        unmoved = (game for game in self._games(self._background) if not game.players)
        zeros = np.zeros(1 + len(self._background.covariates))  # A prior may have no intercept.
        means = sum((game.covariance(points) @ game.load for game in unmoved), zeros)
        return means[1:] - means[0]

    def _of_groups(self, rows: Rows) -> list[np.ndarray]:
        codes = rows.groups.astype(int).clip(min=0)
        return [by_code[own] for by_code, own in zip(self._intercepts, codes, strict=True)]
