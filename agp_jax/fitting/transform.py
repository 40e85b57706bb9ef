"""Which transforms of the response a fit may choose from."""

import numpy as np
import pandas as pd

from agp_jax import tables
from agp_jax.posterior.outcomes.transforms import TRANSFORMS
from agp_jax.tables.messages import name_rows

# Over a bulk narrower than this ratio, the logarithm is as good as straight. The candidates also
# guide the scaling of predictors, so under another ratio a saved run might not be resumed.
_LEAST_RATIO = 1.5


def allowed_transforms(transform: object, y: pd.Series, may_choose: bool) -> list[str | None]:
    """The candidates for the values `y`, with none first if that is one of them."""
    if transform is not None and not (
        isinstance(transform, str) and transform in ("auto", *TRANSFORMS)
    ):
        raise ValueError(f"transform must be 'auto', 'log', 'sqrt' or None, not {transform!r}.")
    if transform == "auto":
        low, high = np.quantile(y, [0.05, 0.95])
        worthwhile = y.min() > 0 and high > _LEAST_RATIO * low
        return [None, *TRANSFORMS] if may_choose and worthwhile else [None]
    if transform is not None and (bad := (y <= 0 if transform == "log" else y < 0)).any():
        raise tables.DataError(
            f"transform={transform!r} needs a response that is "
            f"{'above' if transform == 'log' else 'at least'} 0, and {y.name!r} is not in "
            f"{name_rows(bad.to_numpy(), y.index)}."
        )
    return [transform]
