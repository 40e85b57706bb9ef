"""When a run whose length was left to us has gone on long enough."""

import math
import time
from collections.abc import Callable
from typing import Any

from agp_jax.posterior import Posterior
from agp_jax.posterior.checks.convergence import FEWEST_DRAWS
from agp_jax.posterior.checks.diagnostics import has_settled
from agp_jax.sampling import Run

_GROWTH = 1.2
# Tighter than the limits that warn, since a run that is checked many times would else stop at
# its first lucky moment.
_HIGHEST_R_HAT, _LOWEST_ESS = 1.07, 60


def check_max_time(max_time: Any) -> float | None:
    is_number = isinstance(max_time, int | float) or hasattr(max_time, "dtype")
    if max_time is None or (is_number and not isinstance(max_time, bool) and max_time > 0):
        return max_time
    raise ValueError(f"max_time must be a number of seconds above 0, or None, not {max_time!r}.")


class Stopping:
    """The driver's `length`. Without a deadline it depends on the draws alone."""

    def __init__(
        self, posterior_of: Callable[[Run], Posterior], most_draws: int, deadline: float | None
    ) -> None:
        """`most_draws` is the budget, or 0 for a fixed length. A deadline takes its place."""
        self._posterior_of, self._most, self._deadline = posterior_of, most_draws, deadline

    def __call__(self, run: Run) -> int:
        if self._deadline is not None and time.monotonic() > self._deadline:
            return min(run.n_draws, max(run.n_kept, FEWEST_DRAWS))
        most = math.inf if self._most and self._deadline is not None else self._most
        if not run.complete or run.n_draws >= most:
            return run.n_draws
        if has_settled(self._posterior_of(run)._fit, _HIGHEST_R_HAT, _LOWEST_ESS):
            return run.n_draws
        return int(min(most, math.ceil(_GROWTH * run.n_draws)))
