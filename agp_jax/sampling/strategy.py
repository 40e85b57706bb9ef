"""How a fit will run, decided from its size and its arguments before anything is allocated."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Device
from numpy.typing import DTypeLike

from agp_jax.model.dense import DenseLikelihood
from agp_jax.model.likelihood import Likelihood
from agp_jax.model.low_rank import CANDIDATES_PER_PIVOT, LowRankLikelihood, default_rank
from agp_jax.model.padding import row_bucket
from agp_jax.runtime.cards import card_of
from agp_jax.runtime.threads import core_count
from agp_jax.sampling.memory import SMALLEST_BATCH, choose_batch_size
from agp_jax.search.forward import FEWEST_SCORED, SCAN_WIDTH, SearchEffort
from agp_jax.steps.base import check_count

_MOST_DENSE_ROWS = 511  # the largest padded size that is near 500
_MOST_DENSE_ROWS_ON_CARD = 2047  # if its float64 is fast; that is 64 times the work
# The last stage ends as well from these as from 511, in half of the time. A search takes as many.
_SUBSET_ROWS = 255
_MOST_NONLINEAR_ROWS = 2000  # its covariance among all rows is kept at each of its rates
_PAPERS_DENSE_ROWS = 800  # beyond which samplers other than the default take the paper's low rank
_FEWEST_PILOT_ROWS = 20  # with fewer, what it chose would be chance
_REFIT_ROWS = 1500  # at which a Newton step takes about a fifth of a second
_FEW_ROWS = 4000  # with fewer, the exact solve is quicker than compiling one of low rank
_LOW_RANKS, _RANK_MARGIN = (256, 512), 1.5  # more rows reach further corners, and need more rank
_MOST_SOLVED_ROWS = 16_000  # whose matrix takes 2 GB
_RANK_BEYOND = 1024  # twice the largest rank that the last stage takes by choice
_FEWEST_WAVE_ROWS = 50  # below which even a pure wave is no higher than the peaks of chance
_MOST_PREDICTORS_FOR_DMTM = 20_000  # it draws a coin for each, which then outweighs its scores
_MOST_ROWS_TO_WALK = 127  # with so few, the scales are loose, and single steps cost little
# With fewer a turn often finds no move, and with more it still makes only one.
FEWEST_TRIES, _MOST_TRIES = 8, 16
_WARMUP, _DRAWS = 20, 24  # these are few, since a run goes on until it has converged
_BUDGET, _BUDGET_RANGE = 360, (96, 960)  # draws at 200 rows, and at any number
_LATENT_COST = 1.5  # of an iteration, beside one without a latent response


class Schedule(NamedTuple):
    """An iteration of the default sampler."""

    moves: int  # single proposals
    scale_share: float  # multiplies the share of those that move a scale
    trial_rows: int  # on which a proposal is tried first, or 0
    tries: int = 0  # proposals scored at once in the schedule for accelerators, or 0
    moves_all_scales: bool = False  # whether it has a Newton proposal


@dataclasses.dataclass(frozen=True, kw_only=True)
class Strategy:
    """What `decide` chose. A field is None if it does not apply, or if an old file lacks it.

    Attributes:
        rank: Of the likelihood, or None for the exact one.
        batch_size: Matrices factorised at once. It belongs to the machine, and is not saved.
        sampled_rows: The rows that chains run on, before a last stage on all, or None for all.
        init: "search" or "empty".
        n_draws: What each chain keeps at least.
        most_draws: What it may take to converge. It counts work, so that a seed fixes the draws.
        has_slow_float64: Whether it ran in float64 on a card that is slow at that.
    """

    rank: int | None
    batch_size: int = 1
    sampled_rows: int | None = None
    init: str
    search: SearchEffort | None = None
    schedule: Schedule | None = None
    n_warmup: int
    n_draws: int
    most_draws: int | None = None
    has_slow_float64: bool = False

    @property
    def likelihood(self) -> Likelihood:
        if self.rank is None:
            return DenseLikelihood(batch_size=self.batch_size)
        return LowRankLikelihood(rank=self.rank, batch_size=self.batch_size)

    def describe(self) -> dict[str, str]:
        """Each choice in words."""
        likelihood = "exact" if self.rank is None else f"approximate, of rank {self.rank}"
        if self.sampled_rows:
            likelihood += f" on {self.sampled_rows} of the rows, and then a last stage on all"
        likelihood += f", {self.batch_size} matrices at a time" * (self.batch_size > 1)
        start = "a search" if self.init == "search" else "no predictors"
        if search := self.search:
            start += f" on {search.rows} rows"
        length = f"{self.n_warmup:,} iterations of warm-up, then {self.n_draws:,} draws"
        if self.most_draws:
            length += f", and up to {self.most_draws:,} until it converges"
        lines = {"likelihood": likelihood, "start": start, "length": length}
        if schedule := self.schedule:
            trial = f", tried first on {schedule.trial_rows} rows" * bool(schedule.trial_rows)
            lines["iteration"] = f"{schedule.moves} proposals{trial}"
            if schedule.tries == 1:
                lines["iteration"] += ", scored for all chains at once"
            elif schedule.tries:
                lines["iteration"] = f"batches of {schedule.tries} proposals"
        return lines

    def __str__(self) -> str:
        return "\n".join(f"{name}: {text}" for name, text in self.describe().items())


def decide(
    n_rows: int,
    n_predictors: int,
    *,
    has_latent: bool = False,
    device: Device | None = None,
    sampler: str = "default",
    init: str = "auto",
    rank: int | str | None = "auto",
    batch_size: int | None = None,
    dtype: DTypeLike = np.float64,
    n_chains: int = 4,
    n_warmup: int | None = None,
    n_draws: int | None = None,
) -> Strategy:
    """The strategy for a table. `sampler` is a name, and any other than ours is a user's step.

    The arguments after `device` are the estimators', and what they state is kept.
    """
    is_default, is_papers = sampler == "default", sampler in ("paper", "dmtm")
    if not isinstance(init, str) or init not in ("auto", "search", "empty"):
        raise ValueError(f"init must be 'auto', 'search' or 'empty', not {init!r}.")
    searches = init == "search" or (init == "auto" and not is_papers)
    n_given, card = n_rows, card_of(device)
    batch_for = functools.partial(choose_batch_size, dtype=dtype, device=device, n_chains=n_chains)
    if is_default and isinstance(rank, str) and rank == "auto" and exceeds_cpu_limit(n_rows):
        is_able = card and card.float64 == "fast" and n_rows <= _MOST_DENSE_ROWS_ON_CARD
        is_exact = is_able and batch_for(n_rows, None) > SMALLEST_BATCH
        n_rows, rank = n_rows if is_exact else min(_SUBSET_ROWS, _MOST_DENSE_ROWS), None
    rank = _rank(n_rows, rank)
    is_slow = bool(card and card.float64 == "slow" and np.dtype(dtype) == np.float64)

    effort = float(np.clip((150 / n_rows) ** 0.75, 0.15, 1.0))
    if is_default:
        lengths = round(_WARMUP * max(effort, 0.5)), round(_DRAWS * max(effort, 0.7))
    else:
        lengths = (200, 800) if is_papers else (round(60 * max(effort, 0.5)), round(180 * effort))
    cost = (n_rows / 200) ** 1.7 * (_LATENT_COST if has_latent else 1)
    budget = int(np.clip(_BUDGET / cost, *_BUDGET_RANGE))
    search = search_for(n_rows, n_predictors)
    # Chains on a subset only start the last stage off, so they need not converge.
    adapts = is_default and n_draws is None and n_rows == n_given
    strategy = Strategy(
        rank=rank,
        batch_size=batch_for(n_rows, rank, given=batch_size),
        sampled_rows=n_rows if n_rows < n_given else None,
        init="search" if searches else "empty",
        search=search if searches else None,
        n_warmup=lengths[0] if n_warmup is None else check_not_negative("n_warmup", n_warmup),
        n_draws=lengths[1] if n_draws is None else check_count("n_draws", n_draws),
        most_draws=budget if adapts else None,
        has_slow_float64=is_slow,
    )
    schedule = schedule_for(n_rows, strategy.likelihood, is_slow) if is_default else None
    return dataclasses.replace(strategy, schedule=schedule)


def exceeds_cpu_limit(n_rows: int) -> bool:
    """Whether there are more rows than the default samples on with a CPU."""
    return n_rows > _MOST_DENSE_ROWS


def chain_count(n_rows: int, device: Device | None, n_devices: int = 1) -> int:
    """For `n_chains="auto"`: one to a core, or as many as a fast card runs side by side."""
    least, most = 4, 16  # fewer cannot show that chains disagree, and more repeat the warm-up
    if card := card_of(device):
        count = most if card.float64 == "fast" and not exceeds_cpu_limit(n_rows) else least
    else:
        count = min(most, max(least, core_count()))
    return n_devices * -(-count // n_devices)


def pilot_rows(n_rows: int) -> int | None:
    """The number of rows in the pilot fit, or None if there are too few for one."""
    return min(n_rows, _MOST_DENSE_ROWS) if n_rows >= _FEWEST_PILOT_ROWS else None


def has_nonlinear(n_rows: int) -> bool:
    """Whether the model may have the dense nonlinear term."""
    return n_rows <= _MOST_NONLINEAR_ROWS


def affords_dmtm(n_predictors: int) -> bool:
    """Whether a wide iteration of the default sampler has a DMTM step."""
    return n_predictors <= _MOST_PREDICTORS_FOR_DMTM


def refit_rows(n_rows: int) -> int:
    """The number of rows on which the last stage fits its scales."""
    return min(n_rows, _REFIT_ROWS)


def whole_likelihood(n_rows: int) -> Likelihood:
    """The most that the solve on all rows may take, after chains on some."""
    is_exact = n_rows <= _MOST_SOLVED_ROWS
    return DenseLikelihood() if is_exact else LowRankLikelihood(rank=_RANK_BEYOND)


def anchor_count(n_rows: int, rank: int) -> int | None:
    """How many rows the solve on all may pivot on, or None for the exact solve.

    `rank` is that of the base on the rows of its refit.
    """
    for low_rank in _LOW_RANKS if n_rows > _FEW_ROWS else ():
        if _RANK_MARGIN * rank <= low_rank:
            return CANDIDATES_PER_PIVOT * low_rank
    whole = whole_likelihood(n_rows)
    return None if whole.is_exact else len(whole.anchors_for(n_rows))


def search_for(n_rows: int, n_predictors: int) -> SearchEffort:
    """The warm start's part of the strategy."""
    rows = min(n_rows, _SUBSET_ROWS)
    # More rows make each try more telling, and dearer. With few, chance hides a pure interaction.
    effort = min((rows / 100) ** 2, (100 / rows) ** 3)
    return SearchEffort(
        rows=rows,
        patience=64 * effort * min(1.0, n_predictors / 150),
        peaks=max(4, round(16 * effort)) if rows >= _FEWEST_WAVE_ROWS else 0,
        scored=int(np.clip(SCAN_WIDTH * (100 / rows) ** 3, FEWEST_SCORED, SCAN_WIDTH)),
    )


def schedule_for(n_rows: int, likelihood: Likelihood, is_slow: bool = False) -> Schedule:
    """The default sampler's part. It is the same for all sizes that share a compiled program."""
    n, batch = row_bucket(n_rows), likelihood.batch_size
    # A device that scores in batches skips no score, so a trial would save nothing.
    known = len(likelihood.anchors_for(n)) if batch == 1 else 0
    # On more than two fifths of the rows, a trial costs about what it saves.
    trial_rows = next((size for size in (255, 127) if 2.5 * size <= known), 0)
    # Many tries take ten times the work of single ones, so they pay only while a card is idle.
    is_idle = batch >= FEWEST_TRIES and not is_slow and not exceeds_cpu_limit(n)
    return Schedule(
        moves=round(min(60, max(20, 8000 / n))),
        # Many rows settle the structure, and leave the scales as what has to be explored.
        scale_share=min(3.0, max(1.0, n / 250)),
        trial_rows=trial_rows,
        tries=min(batch, _MOST_TRIES) if is_idle else int(batch > 1),
        moves_all_scales=n > _MOST_ROWS_TO_WALK,
    )


def check_not_negative(name: str, value: Any) -> int:
    if not hasattr(value, "__index__") or value < 0:
        raise ValueError(f"{name} must be a whole number of at least 0, not {value!r}.")
    return int(value)


def _rank(n_rows: int, rank: int | str | None) -> int | None:
    if isinstance(rank, str):
        if rank not in ("auto", "paper"):
            raise ValueError(f"rank must be 'auto', 'paper', None or a number, not {rank!r}.")
        rank = None if rank == "auto" and n_rows <= _PAPERS_DENSE_ROWS else default_rank(n_rows)
    return None if rank is None else min(check_count("rank", rank), n_rows)
