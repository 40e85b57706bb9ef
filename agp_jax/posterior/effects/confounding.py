"""How much of a column the covariates and the random intercepts already account for."""

from collections.abc import Iterable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from agp_jax.model.build import flat_features
from agp_jax.model.rows import predictor_blocks
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.effects.values import covariate_features

# The share of a column's variance that is left, below which its standard error is 30 times larger.
_ALMOST_NONE = 1e-3


class Adjustment:
    """A regression on the intercept, the covariates and the random intercepts, with their priors.

    Attributes:
        weights: (n,) each row's precision, in units of 1/σ².
    """

    def __init__(self, fit: Fit, places: np.ndarray) -> None:
        """It is fitted to the training rows at these places."""
        model, ones = fit.host.model, np.ones(len(places))
        self.weights = 1 / np.asarray(model.noise.ordinary, float)[places]
        columns = [sparse.csc_array(np.vstack([ones, flat_features(model.rows)[:, places]]).T)]
        # A coefficient's prior is nearly flat. Its variance is finite since covariates may repeat.
        variances = [np.full(columns[0].shape[1], 1e6)]
        for term in (term for term in model.terms if term.blocks):
            sds = np.median(fit.scales(term), axis=(0, 1))
            for codes, sd in zip(model.rows.groups[:, places].astype(int), sds, strict=True):
                columns.append(sparse.csc_array((ones, (np.arange(len(places)), codes))))
                variances.append(np.full(columns[-1].shape[1], sd**2))
        self._design = sparse.hstack(columns, format="csc")
        gram = self._design.T @ sparse.diags_array(self.weights) @ self._design
        self._factor = splu((gram + sparse.diags_array(1 / np.concatenate(variances))).tocsc())

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """What the regression leaves of each row of `values` (..., n)."""
        flat = values.reshape(-1, values.shape[-1])
        fitted = self._design @ self._factor.solve(self._design.T @ (flat * self.weights).T)
        return (flat - fitted.T).reshape(values.shape)


def determined_by_covariates(fit: Fit, most: int) -> tuple[int, dict[int, list[int]]]:
    """How many columns follow from other covariates, and for `most` of them, from which."""
    features, rows = covariate_features(fit), fit.host.model.rows
    if not features:
        return 0, {}

    def basis(positions: Iterable[int]) -> np.ndarray:
        own = [rows.covariates[features[j]] for j in positions]
        return linalg.orth(np.vstack([np.ones(rows.size), *own]).T.astype(float), rcond=1e-6)

    def follows(j: int, span: np.ndarray) -> bool:
        return bool(_shares_left(_indicators(fit, j), span).max() < _ALMOST_NONE)

    whole, found = basis(features), []
    for block in predictor_blocks(*rows.x.shape):
        shares = _shares_left(rows.x[block].astype(float), whole)
        found += np.arange(len(rows.x))[block][shares < _ALMOST_NONE].tolist()
    found = [j for j in found if follows(j, whole)]
    # Only a covariate that adds little to those before it needs the slower test.
    for j in _redundant_covariates(fit):
        if follows(j, basis(each for each in features if each != j and each not in found)):
            found.append(j)
    causes = {}
    for j in found[:most]:
        causes[j] = [each for each in features if each not in found]
        for other in list(causes[j]):
            if follows(j, basis(fewer := [each for each in causes[j] if each != other])):
                causes[j] = fewer
    return len(found), causes


def _redundant_covariates(fit: Fit) -> list[int]:
    """The covariates within a combination of features that hardly varies."""
    covariates = fit.host.model.rows.covariates
    owners: list[int] = []
    columns: list[np.ndarray] = []
    for j, own in covariate_features(fit).items():
        # The indicators of a column's levels add up to a constant, so one is left out.
        kept = covariates[own][int(j in fit.encoder.categories) :].astype(float)
        owners, columns = owners + [j] * len(kept), [*columns, *kept]
    variances, directions = np.linalg.eigh(np.atleast_2d(np.corrcoef(columns)))
    parts = (directions[:, variances < _ALMOST_NONE] ** 2).sum(axis=1)
    return sorted({j for j, part in zip(owners, parts, strict=True) if part > _ALMOST_NONE})[::-1]


def fixed_within_groups(fit: Fit) -> dict[int, np.ndarray]:
    """For each column of random intercepts, the predictors that have one value in each level."""
    rows, found = fit.host.model.rows, {}
    for j, codes in zip(fit.encoder.groups, rows.groups, strict=True):
        _, first, levels = np.unique(codes, return_index=True, return_inverse=True)
        blocks = (rows.x[block] for block in predictor_blocks(*rows.x.shape))
        is_fixed = np.concatenate([(x == x[:, first[levels]]).all(axis=1) for x in blocks])
        found[j] = np.flatnonzero(is_fixed & fit.encoder.selectable)
    return {j: predictors for j, predictors in found.items() if len(predictors)}


def _indicators(fit: Fit, j: int) -> np.ndarray:
    """(k, n) a column itself, or the indicators of its levels."""
    values = fit.encoder.column(fit.host.model.rows, j).astype(float)
    if j in fit.encoder.categories:
        return 1.0 * (values == np.unique(values)[:, None])
    return values[None]


def _shares_left(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """1 - R² of each row of `values` on an orthonormal basis, or 1 for a row that is constant."""
    centred = values - values.mean(axis=1, keepdims=True)
    return 1 - ((centred @ basis) ** 2).sum(axis=1) / (centred**2).sum(axis=1).clip(1e-300)
