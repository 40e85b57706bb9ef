"""The draws of all chains in one sequence, in terms that do not depend on component labels."""

import itertools
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
import pandas as pd

from agp_jax.model.model import Model, point_of
from agp_jax.model.rows import scattered
from agp_jax.model.terms import ScaledTerm
from agp_jax.model.terms.always import Lines
from agp_jax.model.terms.components import amplitudes, inverse_lengths
from agp_jax.sampling.run import Draws

Members: TypeAlias = tuple[int, ...]


class Component(NamedTuple):
    """A component with ρ > 0. Under the paper's prior it may be empty, and is then a constant."""

    predictors: Members  # increasing
    lambdas: tuple[float, ...]
    rho: float


class Pooled:
    """Draws numbered chain after chain.

    Attributes:
        points: Their structures and extras, stacked.
        classes: (draw, n) the class of each row's noise. 0 is ordinary.
        always: The predictors that are in every draw.
        scales: The scales of each term that has its own, by the term's name.
    """

    def __init__(self, model: Model, draws: Draws) -> None:
        """`model` is in NumPy, so that nothing compiles."""
        self._model, self.draws, (self.n_chains, self.n_kept) = model, draws, draws.tau.shape
        self.size = self.n_chains * self.n_kept
        flat = jax.tree.map(lambda leaf: leaf.reshape(self.size, *leaf.shape[2:]), draws)
        self.points: Any = point_of(flat)
        self.structure: Any = flat.structure
        self.latent: np.ndarray | None = flat.latent
        self.noise_variance = flat.noise_variance
        self.classes = model.noise.classes(flat)
        lines = model.term(Lines.name)
        self.always = frozenset(lines.columns.tolist() if lines else ())
        self.rho = amplitudes(model, self.structure)
        self.lambdas = inverse_lengths(model, self.structure)
        self.scales = {t.name: t.scales(flat) for t in model.terms if isinstance(t, ScaledTerm)}

    def response(self, draw: int) -> np.ndarray:
        return np.asarray(self._model.y if self.latent is None else self.latent[draw], float)

    @cached_property
    def components(self) -> list[tuple[Component, ...]]:
        """The active components of each draw, sorted."""
        return self._components(self.size)

    def _components(self, count: int) -> list[tuple[Component, ...]]:
        found: list[list[Component]] = [[] for _ in range(count)]
        active, structure = np.nonzero(self.rho[:count] > 0), self.structure
        by_slot = structure.predictors, self.lambdas
        columns = (column[active].tolist() for column in (structure.mask, self.rho, *by_slot))
        for draw, mask, rho, *slots in zip(active[0].tolist(), *columns, strict=True):
            held = sorted(itertools.compress(zip(*slots, strict=True), mask))
            predictors, lambdas = zip(*held, strict=True) if held else ((), ())
            found[draw].append(Component(predictors, lambdas, rho))
        return [tuple(sorted(components)) for components in found]

    @cached_property
    def sets(self) -> list[tuple[Members, ...]]:
        """The predictors of each active, non-empty component of each draw."""
        return [tuple(c.predictors for c in draw if c.predictors) for draw in self.components]

    def share_with(self, members: Members) -> float:
        """The share of the draws that have these predictors in one component."""
        own = [(j,) for j in self.always]
        return float(np.mean([any({*members} <= {*s} for s in (*own, *d)) for d in self.sets]))

    @cached_property
    def turns(self) -> np.ndarray:
        """A stratified uniform number for each draw, which stands in for a random one."""
        return (np.argsort(scattered(self.size)) + 0.5) / self.size

    def by_chain(self, values: np.ndarray) -> np.ndarray:
        """(chain, draw, ...) from values by draw."""
        return values.reshape(self.n_chains, self.n_kept, *values.shape[1:])

    @cached_property
    def supports(self) -> list[frozenset[int]]:
        """The predictors that each draw uses."""
        found = [self.always.union(*sets) for sets in self.sets]
        # A term's inclusion probabilities are spread evenly over the draws that have the term.
        for name, scales in self.scales.items():
            if len(chances := self._model.term(name).inclusion()):
                for draw in np.flatnonzero(scales):
                    found[draw] |= set(np.flatnonzero(chances > self.turns[draw]).tolist())
        return found

    @cached_property
    def inclusion(self) -> pd.DataFrame:
        return self.frequencies(self.supports)

    @cached_property
    def from_pilot(self) -> list[int]:
        """The predictors whose probability is owed to the pilot fit, and not to the draws."""
        drawn = Counter(j for sets in self.sets for j in self.always.union(*sets))
        rows = zip(self.inclusion["event"], self.inclusion["probability"], strict=True)
        # A gap of up to 0.05 is within a probability's usual Monte Carlo error.
        return [j for j, chance in rows if chance - drawn[j] / self.size > 0.05]

    @cached_property
    def pairs(self) -> pd.DataFrame:
        return self.frequencies([pairs_within(sets) for sets in self.sets])

    @cached_property
    def counts(self) -> dict[str, np.ndarray]:
        """Sizes of each draw's structure, as (chain, draw)."""
        sizes = [[len(each.predictors) for each in draw] for draw in self.components]
        idle = (self.structure.mask.any(axis=-1) & (self.rho == 0)).sum(axis=1)
        counts = {
            "predictors": [len(support) for support in self.supports],
            "components": [np.count_nonzero(each) for each in sizes],
            "active": [len(each) for each in sizes],
            "non_empty": idle + [np.count_nonzero(each) for each in sizes],
            "largest": [max(each, default=0) for each in sizes],
        }
        return {name: self.by_chain(np.array(each)) for name, each in counts.items()}

    def frequencies(self, events: Sequence[Iterable[Hashable]]) -> pd.DataFrame:
        """How often each event occurs, most often first, given the events of every draw.

        Columns: event, probability, mc_error, and chain_gap, the range of the chains' estimates.
        """
        occurring: list[set[Any]] = [set(each) for each in events]
        distinct = sorted(set().union(*occurring))
        codes = {event: code for code, event in enumerate(distinct)}
        draws = np.repeat(np.arange(self.size), [len(each) for each in occurring])
        rows = np.array([codes[event] for each in occurring for event in each], dtype=int)
        return self.averages(distinct, np.arange(self.size), (rows, draws), 1.0)

    def averages(
        self,
        events: Sequence[Hashable],
        draws: np.ndarray,
        places: tuple[np.ndarray, np.ndarray],
        chances: np.ndarray | float,
    ) -> pd.DataFrame:
        """As `frequencies`, over some of the draws, from `chances` at `places` (event, draw).

        Every batch of every chain must have one of the draws.
        """
        n_batches = min(5, self.n_kept)  # in each chain
        batch = np.arange(self.size) * n_batches // self.n_kept
        lengths = np.bincount(batch[draws]).reshape(self.n_chains, n_batches)
        hits = np.zeros((len(events), lengths.size))
        np.add.at(hits, (places[0], batch[places[1]]), chances)
        by_chain = hits.reshape(len(events), *lengths.shape).sum(axis=2) / lengths.sum(axis=1)
        table = pd.DataFrame(
            {
                "event": pd.Series(events, dtype=object),
                "probability": hits.sum(axis=1) / len(draws),
                # Batch means miss what is slower than a batch; the chains' means do not.
                "mc_error": np.fmax(
                    standard_error(hits / lengths.ravel()), standard_error(by_chain)
                ),
                "chain_gap": np.ptp(by_chain, axis=1),
            }
        )
        return most_probable_first(table)


def most_probable_first(table: pd.DataFrame) -> pd.DataFrame:
    return table.sort_values("probability", ascending=False, kind="stable", ignore_index=True)


def pairs_within(sets: Iterable[Members]) -> set[Members]:
    return {pair for members in sets for pair in itertools.combinations(members, 2)}


def standard_error(means: np.ndarray) -> np.ndarray:
    """The standard error of the average of each row of independent means."""
    count = means.shape[1]
    if count < 2:
        return np.full(len(means), np.nan)
    return np.sqrt(((means - means.mean(axis=1, keepdims=True)) ** 2).mean(axis=1) / (count - 1))
