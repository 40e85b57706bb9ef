"""The dense linear term's coefficients."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from agp_jax.model.linear_term import predictor_blocks
from agp_jax.posterior.draws.ensemble import Member
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.effects.linear import LinearTerm
from agp_jax.posterior.mixture import Mixture, as_mixture


def coefficient_table(fit: Fit, level: float) -> pd.DataFrame:
    linear = LinearTerm(fit)
    inside = np.flatnonzero(linear.basis.gain)
    values = np.zeros((fit.model.n_predictors, 3))
    for block, mixture in slopes(fit, inside):
        values[block] = np.c_[mixture.mean(), mixture.interval(level)]
    span = fit.encoder.scaling.span[inside]
    values = values[inside] * (fit.response.scale / np.where(span > 0, span, 1.0))[:, None]
    table = pd.DataFrame(values, index=inside, columns=["coefficient", "lower", "upper"])
    table.insert(0, "predictor", pd.array(fit.names(inside), dtype=str))
    for j in inside[np.asarray(fit.model.levels)[inside] > 0].tolist():
        baseline, other = fit.encoder.grid(j, 2)[0]
        table.loc[j, "predictor"] = f"{fit.encoder.names[j]}: {other} against {baseline}"
    return table


def slopes(fit: Fit, predictors: np.ndarray) -> Iterator[tuple[np.ndarray, Mixture]]:
    """Blocks of the predictors, with the slopes of the latent response in their encoded values."""
    ensemble, linear = fit.ensemble, LinearTerm(fit)
    if not ensemble.has_linear:
        return

    def mixture(block: np.ndarray) -> Mixture:
        columns, gain = linear.columns(block), linear.basis.gain[block]

        def moments(member: Member) -> tuple[np.ndarray, np.ndarray]:
            if (variance := member.linear_variance) == 0:
                return np.zeros(len(block)), np.zeros(len(block))
            cross = variance * columns[:, member.given.support]
            center, scale = ensemble.moments(member, cross, variance)
            return gain * center, gain * scale

        return as_mixture(*ensemble.map(moments, root=True, most=ensemble.few), ensemble.dof)

    for block in predictor_blocks(len(predictors), fit.model.n_rows):
        yield predictors[block], mixture(predictors[block])
