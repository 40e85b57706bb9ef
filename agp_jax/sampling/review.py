"""Halfway through warm-up, chains in a far worse mode restart from the best, on the record."""

import dataclasses

import numpy as np

from agp_jax.sampling.run import Run, take

_SHORTEST_WARMUP = 20
# A mode this many log units down has no mass to speak of, even if the score misjudges by half.
_HOPELESS_DEFICIT = 15.0


def review_point(run: Run) -> int | None:
    """The iteration at which the review takes place, if it does."""
    return run.n_warmup // 2 if run.review and run.n_warmup >= _SHORTEST_WARMUP else None


def restart_laggards(run: Run) -> Run:
    recent = np.nan_to_num(run.warmup_scores[:, run.iteration // 2 :], nan=-1e30)
    # The upper quartile, since passing components of no account pull a chain's mean down.
    levels = np.quantile(recent, 0.75, axis=1)
    best = int(levels.argmax())
    deficits = levels[best] - levels
    lagging = deficits > _HOPELESS_DEFICIT
    return dataclasses.replace(
        run,
        states=take(run.states, np.where(lagging, best, np.arange(run.n_chains))),
        deficits=deficits,
        restarted_from=np.where(lagging, best, -1),
    )
