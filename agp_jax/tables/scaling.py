"""Map numeric columns to [0, 1], a block of columns at a time.

A column with a long tail is first warped: it stays linear between two fences, and beyond them
it grows as log(1 + log(1 + distance)), with no kink. Fences and width come from the column's
order statistics, so a change of units changes nothing.
"""

from typing import NamedTuple

import numpy as np

# A tail is long if it ends this many interquartile ranges past its quartile. The number is
# irrational so that whole-number data cannot sit on it, where rounding would decide.
_LONG_TAIL = 2 * np.pi
# A new value this many training ranges outside its column's range gets a warning. A sample from
# the same source seldom goes so far, and a value in other units often does.
FAR_RANGES = 2


class Scaling(NamedTuple):
    """One entry for each column, in the user's units."""

    median: np.ndarray
    lower: np.ndarray  # fences, infinite on a side that is not warped
    upper: np.ndarray
    width: np.ndarray  # the distance past a fence over which compression sets in
    origin: np.ndarray  # the least warped training value
    span: np.ndarray  # the range of the warped training values, 0 if they do not vary

    @classmethod
    def blank(cls, size: int) -> "Scaling":
        return cls(*(np.full(size, value) for value in (0.0, -np.inf, np.inf, 1.0, 0.0, 0.0)))

    def take(self, positions: np.ndarray | list[int]) -> "Scaling":
        return Scaling(*(field[positions] for field in self))

    @property
    def warped(self) -> np.ndarray:
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def encode(self, block: np.ndarray) -> np.ndarray:
        """Fill the gaps in a (columns, rows) block and scale it, in place."""
        np.copyto(block, self.median[:, None], where=np.isnan(block))
        with np.errstate(over="ignore"):
            self._warp(block)
            block -= self.origin[:, None]
            block /= np.where(self.span > 0, self.span, np.inf)[:, None]
        # Further out than this every kernel is zero, and squares could overflow in float32.
        return np.clip(block, -1e6, 1e6, out=block)

    def are_far(self, block: np.ndarray) -> np.ndarray:
        """Which columns of a block in the user's units go far outside their training range."""
        low, high = self.decode(np.array([[0.0, 1.0]])).T[:, :, None]
        with np.errstate(over="ignore"):
            return (np.maximum(low - block, block - high) > FAR_RANGES * (high - low)).any(axis=1)

    def decode(self, block: np.ndarray) -> np.ndarray:
        """The inverse of `encode`."""
        values = self.origin[:, None] + self.span[:, None] * block
        inside = np.clip(values, self.lower[:, None], self.upper[:, None])
        beyond = (values - inside) / self.width[:, None]
        return inside + np.sign(beyond) * self.width[:, None] * np.expm1(np.expm1(np.abs(beyond)))

    def _warp(self, block: np.ndarray) -> None:
        rows = np.flatnonzero(self.warped)
        values, width = block[rows], self.width[rows, None]
        inside = np.clip(values, self.lower[rows, None], self.upper[rows, None])
        beyond = (values - inside) / width
        block[rows] = inside + np.sign(beyond) * width * np.log1p(np.log1p(np.abs(beyond)))


def fit_scaling(block: np.ndarray, robust: np.ndarray, guides: np.ndarray | None = None) -> Scaling:
    """Learn the scaling of a (columns, rows) block, warping only columns marked `robust`.

    A column is left straight where one of the responses `guides` (g, rows) follows it into its
    tail, since a smooth function of the warped values would flatten that effect.
    """
    scaling = _fit_scaling(block, robust)
    if guides is None or not (warped := np.flatnonzero(scaling.warped)).size:
        return scaling
    values, own = block[warped], scaling.take(warped)
    apart = np.nan_to_num(values - own.median[:, None])
    apart /= np.abs(apart).max(axis=1, keepdims=True)
    second = np.where(np.abs(apart) < 1, np.abs(apart), 0).max(axis=1)
    straight, bent = (_unexplained(each, guides) for each in (apart, own.encode(values)))
    gains = block.shape[1] / 2 * np.log(bent / straight)
    robust = robust.copy()
    # A second value must be far out too, and the line must gain 3 units of log likelihood.
    robust[warped[(second > 0.25) & (gains > 3.0)]] = False
    return _fit_scaling(block, robust)


def _unexplained(block: np.ndarray, guides: np.ndarray) -> np.ndarray:
    """1 - R² of each column's line, for the guide that it fits best."""
    x, y = (each - each.mean(axis=1, keepdims=True) for each in (block, guides))
    sizes = np.outer((x**2).sum(axis=1), (y**2).sum(axis=1)).clip(1e-300)
    return (1 - (x @ y.T) ** 2 / sizes).min(axis=1).clip(1e-12)


def _fit_scaling(block: np.ndarray, robust: np.ndarray) -> Scaling:
    ordered = np.sort(block, axis=1)  # gaps sort last
    count = block.shape[1] - np.isnan(block).sum(axis=1)
    ordered[count == 0] = 0.0
    count = np.maximum(count, 1)
    least, greatest = ordered[:, 0], _at(ordered, count - 1)
    median = _at(ordered, (count - 1) // 2) / 2 + _at(ordered, count // 2) / 2
    # 0.1 + 0.2 beside 0.3 is a constant column, not one to stretch over [0, 1].
    varies = greatest - least > 2 * np.spacing(np.maximum(np.abs(least), np.abs(greatest)))

    scaling = Scaling.blank(len(block))._replace(median=median)
    if robust.any():
        scaling = _with_fences(scaling, ordered, count, robust & varies)
    ends = np.stack([least, greatest], axis=1)
    scaling._warp(ends)
    return scaling._replace(origin=ends[:, 0], span=np.where(varies, ends[:, 1] - ends[:, 0], 0.0))


def _with_fences(
    scaling: Scaling, ordered: np.ndarray, count: np.ndarray, allowed: np.ndarray
) -> Scaling:
    median = scaling.median
    below = (ordered < median[:, None]).sum(axis=1)
    others = below + (ordered > median[:, None]).sum(axis=1)

    def quantiles(share: float) -> tuple[np.ndarray, np.ndarray]:
        # Values tied with the median are passed over: the quartiles of a column that is
        # mostly zeros would otherwise coincide, and all the rest would count as a tail.
        last = np.maximum(others - 1, 0)
        rank = (share * last).astype(int)
        low, high = (
            _at(ordered, np.minimum(np.where(r < below, r, r + count - others), count - 1))
            for r in (rank, last - rank)
        )
        return np.minimum(low, median), np.maximum(high, median)

    (least, greatest), (low, high), (first, third) = map(quantiles, (0.0, 0.05, 0.25))
    spread = third - first
    allowed = allowed & (spread > 0)
    long_below = allowed & (first - least > _LONG_TAIL * spread)
    long_above = allowed & (greatest - third > _LONG_TAIL * spread)
    # For a symmetric column, four widths from the median are Tukey's fences. Taking the shorter
    # half of the box draws them in for a skewed one, whose dense side needs the room.
    width = np.maximum(np.minimum(median - first, third - median), spread / 8)
    return scaling._replace(
        lower=np.where(long_below, np.clip(median - 4 * width, low, first), -np.inf),
        upper=np.where(long_above, np.clip(median + 4 * width, third, high), np.inf),
        width=np.where(long_below | long_above, width, 1.0),
    )


def _at(ordered: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    return ordered[np.arange(len(ordered)), ranks]
