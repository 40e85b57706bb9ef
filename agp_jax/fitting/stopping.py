"""When a run whose length was left to us has gone on long enough."""

import math
import sys
import time
from collections.abc import Callable
from typing import Any

from agp_jax.posterior import Posterior
from agp_jax.posterior.checks.convergence import FEWEST_DRAWS
from agp_jax.posterior.checks.diagnostics import chains_are_apart, has_settled
from agp_jax.sampling import Plan, Run

_GROWTH = 1.2
# Tighter than the limits that warn, since a run that is checked many times would else stop at
# its first lucky moment.
_HIGHEST_R_HAT, _LOWEST_ESS = 1.07, 60
# Chains that are still apart after this many warm-ups' worth of draws begin afresh.
_FIRST_PATIENCE, _LATER_PATIENCE = 2.5, 1.5
# That is only worth it with this many times the work so far left to spend.
_ROOM = 2.0


def check_max_time(max_time: Any) -> float | None:
    is_number = isinstance(max_time, int | float) or hasattr(max_time, "dtype")
    if max_time is None or (is_number and not isinstance(max_time, bool) and max_time > 0):
        return max_time
    raise ValueError(f"max_time must be a number of seconds above 0, or None, not {max_time!r}.")


class Stopping:
    """The driver's `plan`. Without a deadline it depends on the draws alone."""

    def __init__(
        self,
        posterior_of: Callable[[Run], Posterior],
        most_draws: int | None,
        deadline: float | None,
        may_warm_up: bool,
    ) -> None:
        """`most_draws` is the budget, or None for a fixed length. A deadline takes its place."""
        self._posterior_of, self._most, self._deadline = posterior_of, most_draws or 0, deadline
        self._may_warm_up, self._started = may_warm_up, time.monotonic()

    def __call__(self, run: Run) -> Plan:
        if self._deadline is not None and time.monotonic() > self._deadline:
            return Plan(min(run.n_draws, max(run.n_kept, FEWEST_DRAWS)))
        most = self._most - run.warmup_start // run.thin
        if self._most and self._deadline is not None:
            most = sys.maxsize
        if not run.complete or run.n_draws >= most:
            return Plan(run.n_draws)
        fit = self._posterior_of(run)._fit
        if has_settled(fit, _HIGHEST_R_HAT, _LOWEST_ESS):
            return Plan(run.n_draws)
        if self._may_begin_afresh(run) and chains_are_apart(fit):
            return Plan(run.n_draws, afresh=True)
        return Plan(min(most, math.ceil(_GROWTH * run.n_draws)))

    def _may_begin_afresh(self, run: Run) -> bool:
        patience = _LATER_PATIENCE if run.warmup_start else _FIRST_PATIENCE
        if not self._may_warm_up or run.n_kept * run.thin < patience * run.n_warmup:
            return False
        if self._deadline is None:
            return (1 + _ROOM) * run.iteration <= self._most * run.thin
        now = time.monotonic()
        return _ROOM * (now - self._started) <= self._deadline - now
