"""Traces of the quantities that mean the same in every chain, and their export to ArviZ."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from agp_jax.posterior.checks.convergence import convergence
from agp_jax.posterior.draws.fit import Fit
from agp_jax.tables.kinds import Keywords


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


def inclusion_traces(fit: Fit, predictors: list[int]) -> np.ndarray:
    """(chain, draw, predictor), with 1 where the draw uses the predictor and 0 elsewhere."""
    used = [[j in support for j in predictors] for support in fit.pooled.supports]
    return fit.pooled.by_chain(np.array(used, np.int8))


def convergence_table(fit: Fit) -> pd.DataFrame:
    rows = {name: _describe(values.astype(float)) for name, values in traces(fit).items()}
    columns = ["mean", "sd", "r_hat", "ess_bulk", "ess_tail"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
    return table.rename_axis("quantity")


def _describe(values: np.ndarray) -> tuple[float, ...]:
    finite = values[np.isfinite(values)]
    if not finite.size:
        return (np.nan,) * 5
    # Dividing by the largest value keeps the squares from overflowing.
    unit = np.abs(finite).max() or 1.0
    return float(finite.mean()), float((finite / unit).std() * unit), *convergence(values)


def to_arviz(fit: Fit) -> Any:
    # ArviZ 0.23 announces its next version with a warning.
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz  # slow to load

    top = fit.pooled.inclusion["event"].head(200).tolist()
    posterior = {name: values.copy() for name, values in traces(fit).items()}
    labels: Keywords = {}
    if top:
        posterior["included"] = inclusion_traces(fit, top)
        labels["coords"] = {"predictor": list(fit.names(top))}
        labels["dims"] = {"included": ["predictor"]}
    draws = fit.pooled.draws
    groups: Keywords = {
        "posterior": posterior,
        "sample_stats": {"lp": draws.log_likelihood + draws.log_prior},
    }
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)
