"""What sampling produces: draws, and all that is needed to carry on from them."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from agp_jax.model.arrays import Values
from agp_jax.model.state import Extras, State, Structure, Tree
from agp_jax.steps.base import take as take


class Draws(NamedTuple):
    """NumPy arrays whose first two axes are chain and draw. No entry grows with p."""

    structure: Structure
    tau: Any
    noise_variance: Values  # σ² of the standardised response
    log_likelihood: Values
    log_prior: Values
    latent: Any  # (chain, draw, n) if the outcome has a latent response, else None
    extras: Extras  # with the warps by slot, (k, d_max), and not by predictor


@dataclasses.dataclass(frozen=True)
class Run:
    """Chains after some number of iterations.

    Attributes:
        draws: Every `thin`-th iteration after warm-up.
        states: The chains' present states, stacked.
        moves: For each kind of move, its counts after warm-up: (chain, 4), in the order of
            `MoveInfo`'s fields.
        warmup_scores: (chain, iteration) a measure of fit, less the price of the predictors.
        deficits: (chain,) how far below the best chain each was, halfway through warm-up, in
            log units. Zeros where no review took place.
        restarted_from: (chain,) the chain that replaced each one at that point, or -1.
        iteration: Iterations done in each chain, warm-up included.
        n_draws: The draws asked for. An interrupted run holds fewer.
        review: Whether chains far below the best are restarted from it during warm-up.
        warmup_start: The iteration at which warm-up last began. See `review.warmed_up_again`.
    """

    draws: Draws
    states: State
    moves: dict[str, np.ndarray]
    warmup_scores: np.ndarray
    deficits: np.ndarray
    restarted_from: np.ndarray
    iteration: int
    n_warmup: int
    n_draws: int
    thin: int
    seed: int
    review: bool
    warmup_start: int = 0

    @property
    def n_chains(self) -> int:
        return len(self.deficits)

    @property
    def n_kept(self) -> int:
        """The draws that each chain holds."""
        return int(self.draws.tau.shape[1])

    @property
    def n_iterations(self) -> int:
        return self.n_warmup + self.n_draws * self.thin

    @property
    def complete(self) -> bool:
        return self.iteration >= self.n_iterations


def compact(structure: Structure) -> Structure:
    """A structure in the narrow types that draws are kept in."""
    return structure._replace(
        predictors=structure.predictors.astype(np.int32), offsets=structure.offsets.astype(np.int16)
    )


def compact_extras(state: State) -> Extras:
    """The extras as draws keep them."""
    structure, extras = state.structure, state.extras
    return extras._replace(warps=extras.warps[structure.predictors] * structure.mask)


def stack(trees: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
