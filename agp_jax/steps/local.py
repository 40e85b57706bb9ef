"""The mix of single-proposal moves that the default sampler and the warm start share."""

from agp_jax.model.prior_tables import PriorTables
from agp_jax.steps.add_remove import add_remove
from agp_jax.steps.base import Step
from agp_jax.steps.birth_death import birth_death
from agp_jax.steps.combinators import sometimes
from agp_jax.steps.correlated_swap import correlated_swap
from agp_jax.steps.intercept_walk import intercept_walk
from agp_jax.steps.metropolis import interleave
from agp_jax.steps.nonlinear_walk import nonlinear_walk
from agp_jax.steps.predictor_choice import FEW_PREDICTORS
from agp_jax.steps.recall import recall
from agp_jax.steps.scale_walk import scale_walk
from agp_jax.steps.shape_walk import redraw_idle, shape_walk
from agp_jax.steps.split_merge import split_merge
from agp_jax.steps.wild_rows import wild_rows

_SHARES = {
    "scale_walk": (scale_walk(), 0.40),
    "birth_death": (birth_death(), 0.22),
    "split_merge": (split_merge(), 0.08),
    "reuse": (add_remove(informed=False), 0.07),
    "correlated_swap": (correlated_swap(), 0.06),
    "add_remove": (add_remove(), 0.04),
}
_SHAPE_SHARE, _NONLINEAR_SHARE, _INTERCEPT_SHARE = 0.11, 0.06, 0.12
# These come on top of the others, and cost nothing until there is a repertoire.
_RECALLS_PER_MOVE = 0.2
# A search ends with one component, which warm-up has to cut into its parts.
_WARMUP_FACTORS = {"split_merge": 4.0, "reuse": 1.5}


def local_moves(
    times: int, prior: PriorTables | None = None, scales: float = 1.0, trial_rows: int = 0
) -> Step:
    """So many proposals. Those on the extras are made only if a `prior` is given that has them.

    `scales` multiplies the share of `scale_walk`.
    """
    shares = _SHARES | (extra_moves(prior) if prior else {})
    if prior is not None and len(prior.log_predictor) <= FEW_PREDICTORS:
        # Ranking costs ten factorisations, which would try most of these predictors.
        shares["reuse"] = shares["reuse"][0], shares["reuse"][1] + shares.pop("add_remove")[1]
    shares["scale_walk"] = scale_walk(), scales * shares["scale_walk"][1]
    shares["recall"] = recall(), _RECALLS_PER_MOVE * sum(share for _, share in shares.values())
    times = round(times * (1 + _RECALLS_PER_MOVE))
    moves = {name: move for name, (move, _) in shares.items()}
    weights = [share for _, share in shares.values()]
    early = [share * _WARMUP_FACTORS.get(name, 1.0) for name, (_, share) in shares.items()]
    return interleave(
        times=times, weights=weights, warmup_weights=early, trial_rows=trial_rows, **moves
    )


def extra_moves(prior: PriorTables) -> dict[str, tuple[Step, float]]:
    moves = {}
    if prior.has_roughness or prior.has_warps:
        moves["shape_walk"] = shape_walk(), _SHAPE_SHARE
    if prior.has_nonlinear:
        moves["nonlinear_walk"] = nonlinear_walk(), _NONLINEAR_SHARE
    if prior.has_intercepts:
        moves["intercept_walk"] = intercept_walk(), _INTERCEPT_SHARE
    return moves


def extra_draws(prior: PriorTables) -> list[Step]:
    """The Gibbs steps on the extras that this prior has."""
    has_shapes = prior.has_roughness or prior.has_warps
    return [sometimes(wild_rows(), 0.5)] * prior.has_wild + [redraw_idle()] * has_shapes
