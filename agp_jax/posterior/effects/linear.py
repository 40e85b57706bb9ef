"""The dense linear term, predictor by predictor."""

from typing import Any

import jax
import numpy as np

from agp_jax.posterior.draws.fit import Fit


class LinearTerm:
    """The term is Σ β_j z_j, where each β_j has the prior variance ρ₀² σ²."""

    def __init__(self, fit: Fit) -> None:
        self.basis = jax.tree.map(np.asarray, fit.model.linear_basis)
        self.features = np.asarray(fit.ensemble.model.rows.linear)
        self._x = np.asarray(fit.model.rows.x)

    def standardised(self, predictors: Any, values: np.ndarray) -> np.ndarray:
        """z (d, m) of some predictors' encoded values."""
        return (values - self.basis.center[predictors, None]) * self.basis.gain[predictors, None]

    def at(self, predictors: Any, rows: np.ndarray) -> np.ndarray:
        """z (d, m) at some training rows."""
        return self.standardised(predictors, self._x[predictors][:, rows])

    def columns(self, predictors: Any) -> np.ndarray:
        """z (d, n) as the term's features hold it, which under low rank is a projection."""
        return self.at(predictors, self.basis.rows) @ self.basis.projection.T @ self.features
