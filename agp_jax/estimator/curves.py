"""A row's curve over time, in the form that users of scikit-survival expect."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike


@dataclasses.dataclass(frozen=True, eq=False)
class StepCurve:
    """A step function that is `start` before `x[0]`, and `y[i]` from `x[i]` until the next time."""

    x: np.ndarray
    y: np.ndarray
    start: float
    # scikit-survival's examples plot `a * y + b`.
    a = 1.0
    b = 0.0

    @property
    def domain(self) -> tuple[float, float]:
        """The times at which it can be called."""
        return 0.0, float(self.x[-1])

    def __call__(self, times: ArrayLike | None) -> np.ndarray:
        times = np.atleast_1d(np.asarray(times, float))
        if not ((times >= 0) & (times <= self.x[-1])).all():
            raise ValueError(
                f"Times must lie between 0 and the last one in training, {self.x[-1]:g}. "
                "predict_survival takes any."
            )
        values = np.append(self.start, self.y)[np.searchsorted(self.x, times, side="right")]
        return values[0] if len(values) == 1 else values


def as_curves(times: np.ndarray, values: np.ndarray, start: float) -> np.ndarray:
    """An array with one curve for each row of `values`."""
    return np.array([StepCurve(times, row, start) for row in values], dtype=object)
