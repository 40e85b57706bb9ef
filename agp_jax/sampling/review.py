"""What chains learn from each other in warm-up, on the record."""

import dataclasses

import numpy as np

from agp_jax.model.state import State
from agp_jax.sampling.run import Run, take

_SHORTEST_WARMUP = 10  # in a shorter one, a chain has too few scores to be judged by
# A mode this many log units down has no mass to speak of, even if the score misjudges by half.
_HOPELESS_DEFICIT = 15.0


def review_point(run: Run) -> int | None:
    """The iteration at which the review takes place, if it does."""
    length = run.n_warmup - run.warmup_start
    return run.warmup_start + length // 2 if run.review and length >= _SHORTEST_WARMUP else None


def levels_reached(scores: np.ndarray) -> np.ndarray:
    """How good a mode each chain is in, from the later half of its scores (chain, iteration)."""
    recent = np.nan_to_num(scores[:, scores.shape[1] // 2 :], nan=-1e30)
    # The upper quartile, since passing components of no account pull a chain's mean down.
    return np.quantile(recent, 0.75, axis=1)


def restart_laggards(run: Run) -> Run:
    """Chains in a far worse mode restart from the best."""
    done = run.iteration - run.warmup_start
    levels = levels_reached(run.warmup_scores[:, -done:])
    best = int(levels.argmax())
    deficits = levels[best] - levels
    lagging = deficits > _HOPELESS_DEFICIT
    return dataclasses.replace(
        run,
        states=take(run.states, np.where(lagging, best, np.arange(run.n_chains))),
        deficits=np.where(lagging | (run.restarted_from < 0), deficits, run.deficits),
        restarted_from=np.where(lagging, best, run.restarted_from),
    )


def warmed_up_again(run: Run, states: State) -> Run:
    """The draws so far count as warm-up, and the chains go on from these states.

    They are dropped, so that no kept draw has shaped the step that made it.
    """
    return dataclasses.replace(
        run,
        draws=take(run.draws, np.s_[:, :0]),
        states=states,
        moves={},
        n_warmup=run.iteration + run.n_warmup - run.warmup_start,
        warmup_start=run.iteration,
    )
