"""Exposures for new rows, whose mixtures come a block at a time."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from agp_jax.posterior.mixture import Mixture

Columns = Callable[[Mixture, float], pd.DataFrame]


def at_exposure(columns: Columns, exposure: np.ndarray) -> Columns:
    """`columns` for one pass over the rows, in order, at these exposures."""
    remaining = exposure

    def exposed(mixture: Mixture, level: float) -> pd.DataFrame:
        nonlocal remaining
        own, remaining = np.split(remaining, [len(mixture.centers)])
        return columns(mixture._replace(context=mixture.context._replace(exposure=own)), level)

    return exposed
