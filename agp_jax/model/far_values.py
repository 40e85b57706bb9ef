"""When a response lies far from all but a few others."""

import numpy as np

# The bulk leaves out this share at each end, and a far value is so many of its widths outside it.
_TAIL, FAR = 0.1, 1.5


def bulk(values: np.ndarray) -> tuple[float, float]:
    low, high = np.quantile(values, [_TAIL, 1 - _TAIL])
    return low, high
