"""Changes of structure for `fitted_jumps`. Each takes some components out and puts others in."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from agp_jax.model.arrays import Numbers, Position
from agp_jax.model.model import Model
from agp_jax.model.state import DENSE_FIELDS, EXCHANGED, Exchanges, Repertoire, Structure, put
from agp_jax.model.uniforms import Uniforms
from agp_jax.steps.explanation import Explanation
from agp_jax.steps.predictor_choice import PredictorChoice, in_use
from agp_jax.steps.split_merge import LEAVES, STAYS, fate_chances


class Asked(NamedTuple):
    draws: Uniforms
    model: Model
    here: Explanation
    births: PredictorChoice  # by how well each predictor fits the residual here
    exchanges: Exchanges | None


class Jump(NamedTuple):
    """A change of structure that takes out and puts in up to EXCHANGED components.

    Attributes:
        places: Of the components that leave, and then -1.
        predictors: Of those that come, in any order and with any repeats, and -1 elsewhere.
        log_ratio: log q(back) - log q(forth) of these choices, or -inf if they are impossible.
        died: A predictor whose chance of birth at the new point belongs in that ratio, or -1.
        known: (2, EXCHANGED) the components that leave and those that come, at known scales.
        is_known: Whether the fits start from those, and not from the components on the other side.
        dense: (2, dense terms) likewise the index of each term that is switched, and else -1.
    """

    places: Array
    predictors: Array
    log_ratio: Array
    died: Array
    known: Repertoire
    is_known: Array
    dense: Array


def _jump(
    asked: Asked,
    places: list[Position],
    added: list[Array],
    log_ratio: Numbers,
    died: Position = -1,
) -> Jump:
    width = asked.model.prior.max_size
    rows = [jnp.pad(each, (0, 2 * width - len(each)), constant_values=-1) for each in added]
    slots, parts = np.zeros((2, EXCHANGED, width), int), np.zeros((2, EXCHANGED), int)
    return Jump(
        jnp.array([*places, *[-1] * EXCHANGED][:EXCHANGED], int),
        jnp.array([*rows, *[np.full(2 * width, -1)] * EXCHANGED][:EXCHANGED], int),
        jnp.asarray(log_ratio, float),
        jnp.asarray(died, int),
        Repertoire._make(map(jnp.asarray, (slots, slots, parts, parts))),
        jnp.zeros((), bool),
        jnp.full((2, len(DENSE_FIELDS)), -1),
    )


def _if_possible(possible: Array, log_ratio: Array) -> Array:
    return jnp.where(possible, log_ratio, -jnp.inf)


def stay(asked: Asked) -> Jump:
    return _jump(asked, [], [], 0.0)


def birth(asked: Asked) -> Jump:
    predictor, n_single = asked.births.draw(asked.draws), (asked.here.sizes == 1).sum()
    log_ratio = -jnp.log(asked.births.chance(predictor) * (n_single + 1))
    return _jump(asked, [], [predictor[None]], log_ratio)


def death(asked: Asked) -> Jump:
    single = asked.here.sizes == 1
    place = asked.draws.choose(single)
    log_ratio = _if_possible(single.any(), jnp.log(single.sum()))
    return _jump(asked, [place], [], log_ratio, asked.here.parts.predictors[place, 0])


def split(asked: Asked) -> Jump:
    prior, sizes = asked.model.prior, asked.here.sizes
    place = asked.draws.choose(sizes > 1)
    whole, chances = asked.here.parts.predictors[place], fate_chances(prior, sizes[place])
    fates = asked.draws.choose_many(chances, prior.max_size)
    parts = [jnp.where(fates == fate, -1, whole) for fate in (LEAVES, STAYS)]
    n_filled = (sizes > 0).sum() + 1
    log_split = jnp.where(whole >= 0, jnp.log(chances)[fates], 0).sum() - jnp.log((sizes > 1).sum())
    possible = (sizes > 1).any() & (parts[0] >= 0).any() & (parts[1] >= 0).any()
    log_ratio = _if_possible(possible, -jnp.log(n_filled * (n_filled - 1)) - log_split)
    return _jump(asked, [place], parts, log_ratio)


def merge(asked: Asked) -> Jump:
    prior, sizes, predictors = asked.model.prior, asked.here.sizes, asked.here.parts.predictors
    first = asked.draws.choose(sizes > 0)
    second = asked.draws.choose(put(sizes > 0, first, False))
    n_shared = (
        (predictors[first][:, None] == predictors[second]) & (predictors[second] >= 0)
    ).sum()
    counts = jnp.stack([sizes[first] - n_shared, sizes[second] - n_shared, n_shared])
    n_filled = (sizes > 0).sum()
    n_large = (sizes > 1).sum() + 1 - (sizes[first] > 1) - (sizes[second] > 1)
    log_split = (counts * jnp.log(fate_chances(prior, counts.sum()))).sum() - jnp.log(n_large)
    possible = (n_filled > 1) & (counts.sum() > 1) & (counts.sum() <= prior.max_size)
    log_ratio = _if_possible(possible, log_split + jnp.log(n_filled * (n_filled - 1)))
    whole = jnp.concatenate([predictors[first], predictors[second]])
    return _jump(asked, [first, second], [whole], log_ratio)


def _in_use(model: Model, predictors: Array) -> PredictorChoice:
    slots = jnp.maximum(predictors, 0), predictors >= 0
    return in_use(model, Structure._make([*slots, None, None, None, None]))


def grow(asked: Asked) -> Jump:
    sizes, predictors = asked.here.sizes, asked.here.parts.predictors
    place, choice = asked.draws.choose(sizes > 0), _in_use(asked.model, predictors)
    new, own = choice.draw(asked.draws), predictors[place]
    possible = (own[0] >= 0) & (own[-1] < 0) & (own != new).all()
    log_ratio = _if_possible(possible, -jnp.log((sizes[place] + 1) * choice.chance(new)))
    return _jump(asked, [place], [jnp.append(own, new)], log_ratio)


def shrink(asked: Asked) -> Jump:
    sizes, predictors = asked.here.sizes, asked.here.parts.predictors
    place = asked.draws.choose(sizes > 0)
    slot = asked.draws.below(sizes[place])
    fewer = put(predictors, (place, slot), -1)
    chance = _in_use(asked.model, fewer).chance(predictors[place, slot])
    log_ratio = _if_possible(sizes[place] > 1, jnp.log(sizes[place] * chance))
    return _jump(asked, [place], [fewer[place]], log_ratio)


def exchange(asked: Asked) -> Jump:
    """One side of a listed exchange for the other. The ratio lacks the count of the ways back."""
    known = asked.exchanges
    assert known is not None
    open_ = open_exchanges(known, asked.here)
    row, side = jnp.divmod(asked.draws.choose(open_.ravel()), 2)
    parts, dense = jax.tree.map(lambda leaf: leaf[row, jnp.stack([side, 1 - side])], tuple(known))
    same = (parts.predictors[0][:, None] == asked.here.parts.predictors).all(axis=-1)
    places = jnp.where(parts.predictors[0, :, 0] >= 0, same.argmax(axis=1), -1)
    log_ratio = _if_possible(open_.any(), jnp.log(open_.sum()))
    jump = _jump(asked, list(places), list(parts.predictors[1]), log_ratio)
    return jump._replace(known=parts, is_known=jnp.ones((), bool), dense=dense)


def open_exchanges(known: Exchanges, here: Explanation) -> Array:
    """(m, 2) whether an explanation has each part of one side just once, and none of the other."""
    predictors, is_part = known.parts.predictors, known.parts.predictors[..., 0] >= 0
    counts = (predictors[..., None, :] == here.parts.predictors).all(axis=-1).sum(axis=-1)
    has, lacks = (((counts == wanted) | ~is_part).all(axis=-1) for wanted in (1, 0))
    is_on = jnp.stack([here.terms.get(name, jnp.zeros((), int)) > 0 for name in DENSE_FIELDS])
    agrees = ((known.dense < 0) | ((known.dense > 0) == is_on)).all(axis=-1)
    is_listed = is_part.any(axis=(1, 2)) | (known.dense >= 0).any(axis=(1, 2))
    return has & lacks[:, ::-1] & agrees & is_listed[:, None]


JUMPS: dict[str, tuple[Callable[[Asked], Jump], ...]] = {
    "all_scales": (stay,),
    "fitted_birth_death": (birth, death),
    "fitted_add_remove": (grow, shrink),
    "fitted_split_merge": (split, merge),
    "exchange": (exchange,),
}
"""Each kind, by the name of its counts. One of two is as likely as the other, which undoes it."""
