"""When a run whose length was left to us has gone on long enough."""

import contextlib
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from agp_jax.posterior import Posterior
from agp_jax.posterior.checks.convergence import FEWEST_DRAWS
from agp_jax.posterior.checks.diagnostics import disputes_a_predictor, has_settled
from agp_jax.runtime.activity import watching
from agp_jax.sampling import Plan, Run

_GROWTH = 1.5  # of a run between checks, so that their cost stays a small share of the whole
# A run stops within this share of the limits that warn. Since it is checked many times, it would
# else stop at its first lucky moment. The share rises to 1 as the budget is spent.
_MARGIN = 0.8
# A run that would still warn after this many warm-ups' worth of draws begins afresh.
_FIRST_PATIENCE, _LATER_PATIENCE = 2.0, 1.5


class Timer:
    """The seconds that are left of `max_time`. It stands still while anything compiles."""

    def __init__(self, max_time: Any, n_fits: int = 1) -> None:
        """So many fits share the time equally."""
        is_number = isinstance(max_time, int | float) or hasattr(max_time, "dtype")
        if max_time is not None and (
            not is_number or isinstance(max_time, bool) or not max_time > 0
        ):
            raise ValueError(
                f"max_time must be a number of seconds above 0, or None, not {max_time!r}."
            )
        self.is_set, self._allowed = max_time is not None, (max_time or math.inf) / n_fits
        self._spent, self._since, self._is_running = 0.0, time.monotonic(), True

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        with watching(self._note):
            yield

    @property
    def spent(self) -> float:
        return self._spent + self._is_running * (time.monotonic() - self._since)

    @property
    def left(self) -> float:
        return self._allowed - self.spent

    def _note(self, is_compiling: bool) -> None:
        self._spent, self._since, self._is_running = self.spent, time.monotonic(), not is_compiling


class Stopping:
    """The driver's `plan`. Unless the timer is set, it depends on the draws alone."""

    def __init__(
        self,
        posterior_of: Callable[[Run], Posterior],
        most_draws: int | None,
        timer: Timer,
        may_warm_up: bool,
    ) -> None:
        """`most_draws` is the budget, or None for a fixed length. A timer takes its place."""
        self._posterior_of, self._most, self._timer = posterior_of, most_draws or 0, timer
        self._may_warm_up = may_warm_up
        self._last: Posterior | None = None

    def __call__(self, run: Run) -> Plan:
        if self._timer.left < 0:
            return Plan(min(run.n_draws, max(run.n_kept, FEWEST_DRAWS)))
        most = self._most - run.warmup_start // run.thin
        if self._most and self._timer.is_set:
            most = sys.maxsize
        if not run.complete or run.n_draws >= most:
            return Plan(run.n_draws)
        fit = self.posterior(run)._fit
        if has_settled(fit, _MARGIN + (1 - _MARGIN) * run.n_draws / most):
            return Plan(run.n_draws)
        if self._may_begin_afresh(run) and not has_settled(fit):
            return Plan(run.n_draws // 2, afresh=True, exchanges=disputes_a_predictor(fit))
        return Plan(min(most, math.ceil(_GROWTH * run.n_draws)))

    def posterior(self, run: Run) -> Posterior:
        """The last check has factorised the draws that the answers will need."""
        last = self._last
        if last is None or last.run.draws is not run.draws or last.run.n_draws != run.n_draws:
            self._last = last = self._posterior_of(run)
        return last

    def _may_begin_afresh(self, run: Run) -> bool:
        patience = _LATER_PATIENCE if run.warmup_start else _FIRST_PATIENCE
        if not self._may_warm_up or run.n_kept * run.thin < patience * run.n_warmup:
            return False
        # That is only worth it with as much left to spend as has been spent.
        if self._timer.is_set:
            return self._timer.spent <= self._timer.left
        return 2 * run.iteration <= self._most * run.thin
