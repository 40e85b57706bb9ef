"""Quantities that mean the same in every chain, and ArviZ's view of them."""

import warnings
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from agp_jax.posterior.checks.convergence import convergence
from agp_jax.posterior.draws.fit import Fit
from agp_jax.tables.kinds import Keywords

_MOST_EXPORTED = 200


def traces(fit: Fit) -> dict[str, np.ndarray]:
    """(chain, draw) arrays that do not depend on how components are labelled."""
    pooled, draws = fit.pooled, fit.pooled.draws
    found = {"log_marginal_likelihood": np.asarray(draws.log_likelihood)}
    if fit.model.outcome.learns_noise:
        found["noise_sd"] = fit.noise_sd
    found["n_predictors"] = pooled.counts["predictors"]
    found["n_components"] = pooled.counts["components"]
    for term in fit.model.terms:
        if term.blocks:  # by place, since a column's name may not suit ArviZ
            for place, values in enumerate(fit.group_sds(term).values(), start=1):
                found[f"{term.name}_sd_{place}"] = values
        elif term.name in pooled.scales:
            scales = np.moveaxis(fit.scales(term), -1, 0)
            for place, values in enumerate(scales, start=1):
                found[f"{term.name}_scale" + f"_{place}" * (len(scales) > 1)] = values
    if fit.model.prior.bernoulli and not fit.last_stage:
        found["tau"] = np.asarray(draws.tau)
    return found


def convergence_table(fit: Fit) -> pd.DataFrame:
    rows = {name: _describe(values.astype(float)) for name, values in traces(fit).items()}
    columns = ["mean", "sd", "r_hat", "ess_bulk", "ess_tail"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
    return table.rename_axis("quantity")


def _describe(values: np.ndarray) -> tuple[float, ...]:
    finite = values[np.isfinite(values)]
    if not finite.size:
        return (np.nan,) * 5
    # In units of the largest value, since a response may be of any size.
    unit = np.abs(finite).max() or 1.0
    return float(finite.mean()), float((finite / unit).std() * unit), *convergence(values)


def to_arviz(fit: Fit) -> Any:
    arviz, pooled = _arviz(), fit.pooled
    top = pooled.inclusion["event"].head(_MOST_EXPORTED).tolist()
    included = np.array([[j in support for j in top] for support in pooled.supports], np.int8)
    posterior = {name: values.copy() for name, values in traces(fit).items()}
    labels: Keywords = {}
    if top:
        posterior["included"] = included.reshape(pooled.n_chains, pooled.n_kept, len(top))
        labels["coords"] = {"predictor": list(fit.names(top))}
        labels["dims"] = {"included": ["predictor"]}
    draws = pooled.draws
    groups = {
        "posterior": posterior,
        "sample_stats": {"lp": draws.log_likelihood + draws.log_prior},
    }
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)


def _arviz() -> ModuleType:
    """Imported on demand, because that takes seconds."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces its next version
        import arviz
    return arviz
