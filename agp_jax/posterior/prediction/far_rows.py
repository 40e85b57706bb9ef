"""The extra variance of a prediction at a row whose values were pulled towards the training range.

It is what the last stretch of f, from the range's edge to the held row, would add if it went on in
a straight line. These work in NumPy and in JAX.
"""

import numpy as np

from agp_jax.model.arrays import Same, Values
from agp_jax.model.linalg import array_module
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.mixture import Mixture


def numbers_read(fit: Fit) -> np.ndarray:
    """(p, 1) whether each column is a number that some draw depends on."""

    def make() -> np.ndarray:
        read = np.zeros(fit.model.n_predictors, bool)
        read[list(set().union(*(kernel.predictors for kernel in fit.ensemble.term_of)))] = True
        return (read & (fit.host.model.levels == 0))[:, None]

    return fit.host.kept("numbers read", make)


def at_edge(fit: Fit, held: Same) -> Same:
    return array_module(held).where(numbers_read(fit), held.clip(0, 1), held)


def further_stretches(fit: Fit, held: Same, unheld: Same) -> Same:
    """(m,) how many more such stretches each row is from where it was held."""
    xp = array_module(held)
    last = xp.abs(held - at_edge(fit, held))
    return xp.where(last > 0, xp.abs(unheld - held) / xp.where(last > 0, last, 1), 0).max(axis=0)


def far_variances(held: Mixture, edge: Mixture, stretches: Values) -> Values:
    squares = (held.mean() - edge.mean()) ** 2 + (held.sd() ** 2 - edge.sd() ** 2).clip(min=0)
    return stretches**2 * squares
