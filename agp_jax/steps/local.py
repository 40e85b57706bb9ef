"""The mix of moves that the default sampler and the warm start share."""

from typing import Any

from agp_jax.model.model import Model
from agp_jax.steps.add_remove import add_remove
from agp_jax.steps.base import Step
from agp_jax.steps.birth_death import birth_death
from agp_jax.steps.combinators import repeat, sometimes
from agp_jax.steps.correlated_swap import correlated_swap
from agp_jax.steps.move import interleave
from agp_jax.steps.predictor_choice import FEW_PREDICTORS
from agp_jax.steps.scale_walk import ScaleWalk
from agp_jax.steps.shape_walk import redraw_idle, shape_walk
from agp_jax.steps.split_merge import split_merge
from agp_jax.steps.term_walk import TermWalk
from agp_jax.steps.wild_rows import one_wild_row, wild_rows

Shares = dict[str, tuple[Any, float]]

# A search ends with one component, which warm-up has to cut into its parts.
_WARMUP_FACTORS = {"split_merge": 4.0, "reuse": 1.5}


def local_moves(times: int, model: Model, scales: float = 1.0, trial_rows: int = 0) -> Step:
    """So many proposals, on the structure and on every term.

    `scales` multiplies the share of `scale_walk`.
    """
    shares = local_shares(model, scales)
    return interleave(
        times=times,
        weights=[share for _, share in shares.values()],
        warmup_weights=[s * _WARMUP_FACTORS.get(name, 1.0) for name, (_, s) in shares.items()],
        trial_rows=trial_rows,
        **{name: move for name, (move, _) in shares.items()},
    )


def local_shares(model: Model, scales: float) -> Shares:
    # Where predictors are few, a ranking costs what trying most of them does.
    is_ranked = model.n_predictors > FEW_PREDICTORS
    return {
        "scale_walk": (ScaleWalk(), 0.36 * scales),
        "birth_death": (birth_death(), 0.22),
        "split_merge": (split_merge(), 0.08),
        "reuse": (add_remove(informed=False), 0.07 if is_ranked else 0.11),
        "correlated_swap": (correlated_swap(), 0.06),
        **({"add_remove": (add_remove(), 0.04)} if is_ranked else {}),
        **extra_moves(model),
    }


def extra_moves(model: Model) -> Shares:
    """The moves on what the paper's model does not have."""
    moves = [(TermWalk(term.name), term.share) for term in model.terms if term.share]
    shapes = {"shape_walk": (shape_walk(), 0.11)} if _has_shapes(model) else {}
    return shapes | {move.name: (move, share) for move, share in moves}


def extra_draws(model: Model, fixed_loops: bool = False) -> dict[str, Step]:
    """The Gibbs steps on what the paper's model does not have."""
    wild = repeat(one_wild_row(), 2) if fixed_loops else sometimes(wild_rows(), 0.5)
    draws = {"wild_rows": wild} if model.noise.has_wild else {}
    return draws | ({"redraw_idle": redraw_idle()} if _has_shapes(model) else {})


def _has_shapes(model: Model) -> bool:
    return model.prior.has_roughness or model.prior.has_warps
