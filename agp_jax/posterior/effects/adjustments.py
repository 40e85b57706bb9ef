"""The coefficients of the covariates, which are always adjusted for."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from agp_jax.model.averaging import Kernel, Points
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.effects.contrasts import differences
from agp_jax.posterior.effects.values import covariate_features, reference_first


def adjustment_table(fit: Fit, level: float) -> pd.DataFrame:
    named, ensemble, values = list(_steps(fit)), fit.ensemble, np.zeros((0, 3))
    if named:
        points = stepped(fit, np.array([step for _, step in named]))

        def covariances(kernel: Kernel) -> tuple[np.ndarray, np.ndarray] | None:
            is_other = kernel.predictors or ensemble.term_of[kernel].blocks
            return None if is_other else differences(fit, kernel, points)

        mixture = ensemble.functionals(len(named), covariances)
        values = fit.response.scale * np.c_[mixture.mean(), mixture.interval(level)]
    table = pd.DataFrame(values, columns=["coefficient", "lower", "upper"])
    table.insert(0, "covariate", pd.array([name for name, _ in named], dtype=str))
    return table


def stepped(fit: Fit, steps: np.ndarray) -> Points:
    """One row with the covariates at their means, and then after each of these (m, features)."""
    rows = fit.host.model.rows.take(np.zeros(1 + len(steps), int))
    return Points(rows._replace(covariates=np.insert(steps.T, 0, 0.0, axis=1)))


def _steps(fit: Fit) -> Iterator[tuple[str, np.ndarray]]:
    """What one unit of a number, or a level in place of the reference, adds to the features."""
    encoder, rows = fit.encoder, fit.host.model.rows
    units = np.eye(len(rows.covariates))
    for j, features in covariate_features(fit).items():
        name, own = encoder.names[j], units[features]
        if j in encoder.categories:
            labels = np.array(encoder.categories[j], object)
            first, *others = reference_first(fit, j)
            for code in others:
                yield f"{name}: {labels[code]} against {labels[first]}", own[code] - own[first]
        else:
            span = np.ptp(encoder.column(rows, j)) * encoder.scaling.span[j]
            yield name, own[0] * np.ptp(rows.covariates[features]) / span
