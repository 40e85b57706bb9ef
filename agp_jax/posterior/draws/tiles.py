"""Prior covariances at new rows, from a program that sees only a few fixed shapes."""

from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from agp_jax.model import covariance as cov
from agp_jax.model.model import Model
from agp_jax.model.rows import Pairs, Rows
from agp_jax.model.sizing import last_resized, resized
from agp_jax.model.state import Point
from agp_jax.posterior.draws.compact import Compact
from agp_jax.runtime.programs import compiled

# Rows are padded to tiles of this size, so that one compiled program serves any number of them.
TILE = 256


@compiled
def _covariances(
    model: Model, points: Point, places: Array, count: Array, rows: Rows, shapes: Array
) -> tuple[Array, Array]:
    """The first `count` draws' covariances. `places` are their supports among the anchors."""
    blocked = not model.likelihood.is_exact

    def add(draw: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        point = jax.tree.map(lambda leaf: leaf[draw], points)
        if blocked:
            support, own = model.rows.take(model.anchors[places[draw]]), shapes[:, places[draw]]
        else:
            support, own = model.rows, shapes
        cross = cov.covariance(model, point, Pairs(support, rows), blocked, own)
        return found[0].at[draw].set(cross), found[1].at[draw].set(cov.variance(model, point, rows))

    start = jnp.zeros((*places.shape, rows.size)), jnp.zeros((len(places), rows.size))
    return lax.fori_loop(0, count, add, start)


class Tiles:
    """Rows of the compact model, cut into tiles.

    Attributes:
        n_draws: How many draws `covariances` takes at once.
    """

    def __init__(self, compact: Compact, rows: Rows) -> None:
        self._compact, self._rows, model = compact, rows, compact.model
        self._size = size = 8 if rows.size <= 8 else TILE  # A few rows need no full tile.
        self._rank = model.likelihood.rank_for(model.n_rows)
        # One call gives about 2 MiB of covariances.
        self.n_draws = max(1, min(64, 2**18 // (self._rank * size)))
        host, point = compact.host, compact.placed(0)
        anchors = host.rows.take(host.anchors)

        def tile(start: int) -> tuple[Rows, Array]:
            part = jax.tree.map(lambda leaf: last_resized(leaf[..., start:], size), rows)
            # No draw changes these, so they are made once.
            shapes = np.array(cov.fixed_shapes(host, point, Pairs(anchors, part)), float)
            return jax.device_put((part, shapes))

        self._tiles = [tile(start) for start in range(0, rows.size, size)]

    def covariances(
        self, draws: Sequence[int] | np.ndarray, places: Sequence[np.ndarray] | np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yield each tile's rows, covariances (draws, support, rows) and variances.

        `places` are those of each draw's support among the anchors.
        """
        points = self._compact.placed(np.resize(draws, self.n_draws))
        count, rank = np.shape(places)
        places = resized(np.asarray(places), (self.n_draws, self._rank))
        for start, tile in zip(range(0, self._rows.size, self._size), self._tiles, strict=True):
            found = _covariances(self._compact.model, points, places, np.int32(count), *tile)
            (cross, variances), size = map(np.asarray, found), self._rows.size - start
            which = slice(start, start + self._size)
            yield which, cross[:count, :rank, :size], variances[:count, :size]
