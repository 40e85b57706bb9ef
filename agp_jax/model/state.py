"""The sampler's state, and small edits to the structure inside it."""

from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

Tree = TypeVar("Tree")

DENSE_FIELDS = "linear_index", "nonlinear_index"
# One jump takes out and puts in at most so many components, which fixes its arrays' shapes.
EXCHANGED = 3


class Structure(NamedTuple):
    """Which predictors each of k components holds, and on what scales.

    A component is a set: the order of its slots means nothing, and neither do the entries of
    `predictors` and `offsets` where `mask` is False.
    """

    predictors: Array  # (k, d_max) column indices
    mask: Array  # (k, d_max)
    offsets: Array  # (k, d_max) steps along the λ grid, from the component's λ
    rho_index: Array  # (k,)
    lambda_index: Array  # (k,)
    linear_index: Array  # () scale of the dense linear term; 0 is off

    @property
    def sizes(self) -> Array:
        """The number of predictors in each component."""
        return self.mask.sum(axis=-1)


class Extras(NamedTuple):
    """What else decides the covariance. At index 0, each is as in the paper's model.

    The prior of these does not depend on the structure, and every component and predictor has
    its entry whether in use or not. So a step that leaves them alone need not know of them.
    """

    roughness: Array  # (k,) each component's kernel
    warps: Array  # (p,) how far each predictor is moved towards its ranks
    nonlinear_index: Array  # () scale of the dense nonlinear term; 0 is off
    rate_index: Array  # () how fast that term's correlation falls
    wild: Array  # (n,) the multiple of each row's noise variance
    intercepts: Any = None  # (g,) the sd of each column's random intercepts, if there are any
    outcome: Any = None  # (q,) the outcome's own parameters, which are numbers and not indices
    added: Any = None  # the fields of any other term, by name


class Repertoire(NamedTuple):
    """m components that some chain has held, for `steps.recall` to offer to all."""

    predictors: Array  # (m, d_max), and -1 in an empty slot; an entry with none is never offered
    levels: Array  # (m, d_max) each slot's own place on the λ grid
    rho_index: Array  # (m,)
    roughness: Array  # (m,)


class Exchanges(NamedTuple):
    """m pairs of explanations, each without what they share, for `steps.fitted_jumps` to trade."""

    parts: Repertoire  # (m, 2, EXCHANGED) components, with their predictors in increasing order
    dense: Array  # (m, 2, 2) each of DENSE_FIELDS if its term is on in only one of the two, else -1


class Sites(NamedTuple):
    """A Gaussian observation of each row's latent response, which stands in for its bounds."""

    offsets: Array  # (n,) from the lower bound, or from the upper one if there is no lower
    variances: Array  # (n,)
    rounds: Array  # of tuning so far


class Tuning(NamedTuple):
    """What steers the proposals. The posterior does not depend on it."""

    importance: Array  # (p,) the paper's scores v
    shortlist: Array  # distinct predictors that screening always looks at
    active: Array  # (k,) the active set of the paper's Algorithm 2
    n_adaptations: Array
    adapting: Array  # the driver clears this when warm-up ends
    repertoire: Repertoire | None = None
    exchanges: Exchanges | None = None
    sites: Sites | None = None


class State(NamedTuple):
    """One point of a chain.

    Attributes:
        structure: The components and their scales.
        tau: The inclusion probability of the paper's prior.
        latent: (n,) the latent response, if the outcome has one.
        tuning: What steers proposals. It does not change the posterior.
        extras: Kernels, warps, the dense nonlinear term, outliers and random intercepts.
    """

    structure: Structure
    tau: Array  # inclusion probability; used by "bernoulli" inclusion only
    latent: Array | None  # (n,) latent response, if the outcome has one
    tuning: Tuning
    extras: Extras


class Point(NamedTuple):
    """The part of a state that decides the covariance, and that a proposal changes."""

    structure: Structure
    extras: Extras


class PointLike(Protocol):
    """A Point, a State or draws."""

    @property
    def structure(self) -> Structure: ...

    @property
    def extras(self) -> Extras: ...


SamePoint = TypeVar("SamePoint", bound=PointLike)


def field(point: PointLike, name: str) -> Any:
    """A term's field, of a Point, a State or draws."""
    for part in (point.structure, point.extras):
        if name in part._fields:
            return getattr(part, name)
    return point.extras.added[name]


def with_fields(point: Tree, **values: object) -> Tree:
    """A Point, a State or draws with some fields replaced."""
    given: Any = point
    structure, extras = (
        part._replace(**{name: values.pop(name) for name in part._fields if name in values})
        for part in (given.structure, given.extras)
    )
    if values:
        extras = extras._replace(added=(extras.added or {}) | values)
    return given._replace(structure=structure, extras=extras)


def select(condition: ArrayLike, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` over two pytrees, skipping the leaves that they share."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def put(values: Array, index: Any, value: ArrayLike) -> Array:
    """`values` with one row or entry replaced. Unlike a scatter, XLA fuses this form."""
    indices = index if isinstance(index, tuple) else (index,)
    hit: Array | bool = True
    for axis, position in enumerate(indices):
        hit = hit & (jax.lax.broadcasted_iota(int, values.shape, axis) == position)
    return jnp.where(hit, jnp.asarray(value).astype(values.dtype), values)


def holds(structure: Structure, component: ArrayLike, predictor: ArrayLike) -> Array:
    """Whether a component holds a predictor."""
    return (structure.mask[component] & (structure.predictors[component] == predictor)).any()


def with_predictor(
    structure: Structure, component: ArrayLike, predictor: ArrayLike, offset: ArrayLike
) -> Structure:
    """Put a predictor in a free slot of a component, which must have one."""
    place = (component, jnp.argmin(structure.mask[component]))
    return structure._replace(
        predictors=put(structure.predictors, place, predictor),
        mask=put(structure.mask, place, True),
        offsets=put(structure.offsets, place, offset),
    )


def without_slot(structure: Structure, component: ArrayLike, slot: ArrayLike) -> Structure:
    """Empty one slot of a component."""
    return structure._replace(mask=put(structure.mask, (component, slot), False))


def with_scales(
    structure: Structure, component: ArrayLike, rho_index: ArrayLike, lambda_index: ArrayLike
) -> Structure:
    """Set a component's grid indices."""
    return structure._replace(
        rho_index=put(structure.rho_index, component, rho_index),
        lambda_index=put(structure.lambda_index, component, lambda_index),
    )


def first_uses(structure: Structure) -> Array:
    """A (k, d_max) mask that marks one slot for each distinct predictor in use."""
    mask = structure.mask.ravel()
    labels = jnp.where(mask, structure.predictors.ravel(), -1).astype(jnp.int32)
    order = jnp.arange(mask.size, dtype=jnp.int32)
    first = jnp.where(labels[:, None] == labels, order, mask.size).min(axis=1)
    return (mask & (first == order)).reshape(structure.mask.shape)
