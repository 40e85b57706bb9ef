"""Arrays cut or padded to other sizes."""

import jax
import jax.numpy as jnp
import numpy as np

from agp_jax.model.arrays import Same


def resized(values: Same, shape: tuple[int, ...], **filling: str | float) -> Same:
    """An array cut or padded at the end of each axis. `filling` is for `numpy.pad`."""
    xp = jnp if isinstance(values, jax.core.Tracer) else np
    values = xp.asarray(values)[tuple(slice(size) for size in shape)]
    if values.shape == shape:
        return values
    lacking = [(0, size - has) for size, has in zip(shape, values.shape, strict=True)]
    return xp.pad(values, lacking, **filling)


def last_resized(values: Same, size: int, **filling: str | float) -> Same:
    return resized(values, (*np.shape(values)[:-1], size), **filling)
