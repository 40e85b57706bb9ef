"""The exact Gaussian solve in NumPy, for work on the host whose shapes change too often to compile.

It is the twin of `dense.solve_bordered`. Both read only the upper triangle of the covariance.
"""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from agp_jax.model.likelihood import Conditional

UNFACTORISED = "The covariance of the rows could not be factorised."


def solve_in_place(
    sigma: np.ndarray, y: np.ndarray, keeps_lower: bool = False
) -> tuple[np.ndarray, np.ndarray] | None:
    """The lower Cholesky factor and Σ⁻¹y, or None if that fails. The factor takes `sigma`'s memory.

    With `keeps_lower`, the triangle that is not read stays as it is, above the factor's diagonal.
    """
    factor, failed = lapack.dpotrf(sigma.T, lower=1, clean=not keeps_lower, overwrite_a=1)
    return None if failed else (factor, lapack.dpotrs(factor, y, lower=1)[0])


def condition_in_place(factor: np.ndarray, solved: np.ndarray, y: np.ndarray) -> Conditional:
    """The posterior of f. Its root takes the factor's memory."""
    root = lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]
    # A block of columns at a time needs no second matrix of all the rows.
    blocks = (np.tril(root[at:, at : at + 256]) for at in range(0, len(y), 256))
    precision = np.concatenate([(block**2).sum(axis=0) for block in blocks])
    parts: Any = np.arange(len(y)), solved, root, solved, precision, y @ solved, 0.0
    return Conditional._make([*parts, None])
