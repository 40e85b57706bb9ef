"""The coefficients of whatever is linear in the predictors."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from agp_jax.model.averaging import Kernel
from agp_jax.model.rows import predictor_blocks
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.mixture import Mixture
from agp_jax.sampling.run import take


def coefficient_table(fit: Fit, level: float) -> pd.DataFrame:
    inside = linear_predictors(fit)
    values = np.zeros((fit.model.n_predictors, 3))
    for block, mixture in slopes(fit, inside):
        values[block] = np.c_[mixture.mean(), mixture.interval(level)]
    span = fit.encoder.scaling.span[inside]
    values = values[inside] * (fit.response.scale / np.where(span > 0, span, 1.0))[:, None]
    table = pd.DataFrame(values, index=inside, columns=["coefficient", "lower", "upper"])
    table.insert(0, "predictor", pd.array(fit.names(inside), dtype=str))
    for j in inside[np.asarray(fit.model.levels)[inside] > 0].tolist():
        baseline, other = fit.encoder.categories[j]
        if fit.encoder.reference(j, [0, 1]) == 1:
            baseline, other = other, baseline
            reversed_ = -table.loc[j, ["coefficient", "upper", "lower"]].to_numpy(float) + 0.0
            table.loc[j, ["coefficient", "lower", "upper"]] = reversed_
        table.loc[j, "predictor"] = f"{fit.encoder.names[j]}: {other} against {baseline}"
    return table


def is_linear(fit: Fit, kernel: Kernel) -> bool:
    return kernel.slopes(np.zeros(0, int), fit.host.spread(1)) is not None


def linear_predictors(fit: Fit) -> np.ndarray:
    """The predictors that have a slope, even one that is 0 in every draw."""
    point = take(fit.pooled.points, 0)
    kernels = (term.kernel(fit.host, point, 0) for term in fit.host.model.terms if term.is_dense)
    return np.array(sorted(set().union(*(k.predictors for k in kernels if is_linear(fit, k)))), int)


def slopes(fit: Fit, predictors: np.ndarray) -> Iterator[tuple[np.ndarray, Mixture]]:
    """Blocks of the predictors, with the slopes of the latent response in their encoded values."""
    ensemble, anchors = fit.ensemble, fit.host.rows(fit.host.model.anchors)
    kernels = [kernel for kernel in ensemble.term_of if is_linear(fit, kernel)]

    def mixture(block: np.ndarray) -> Mixture:
        def covariances(kernel: Kernel) -> tuple[np.ndarray, np.ndarray] | None:
            found = kernel.slopes(block, anchors)
            return found and (found[0][:, None] * found[1], found[0] ** 2)

        return ensemble.functionals(len(block), covariances)

    for block in predictor_blocks(len(predictors) * bool(kernels), fit.model.n_rows):
        yield predictors[block], mixture(predictors[block])
