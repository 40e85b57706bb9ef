"""Answers about three or more classes at once, from the fit of each against the rest."""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtri

from agp_jax.posterior.answers import Answers
from agp_jax.posterior.checks.diagnostics import Diagnostics
from agp_jax.posterior.display import Block, Displayed
from agp_jax.posterior.outcomes import ClassResponse
from agp_jax.posterior.skill import class_skill
from agp_jax.posterior.summary import rows_used
from agp_jax.tables.kinds import TableLike
from agp_jax.tables.messages import listing

_LEAST_CHANCE = 1e-12  # This keeps the probits finite.
# The highest latent response is integrated over these distances from the highest mean.
_HEIGHTS = np.linspace(-10, 7, 52)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ClassSummary(Displayed):
    """The main findings on all classes, and then on each."""

    _all: list[Block]

    def _blocks(self) -> list[Block]:
        return self._all


class ClassAnswers:
    """Tables have the rows of each class in turn, under a first column `class`."""

    def __init__(self, posteriors: Sequence[Any]) -> None:
        self._posteriors = list(posteriors)
        self._response: ClassResponse = posteriors[0]._fit.response
        self._labels = self._response.among
        self._by_label = list(zip(self._labels.classes, posteriors, strict=True))

    @property
    def inclusion_probabilities(self) -> np.ndarray:
        """(p,) each column's highest probability of mattering to any one class."""
        return np.max([each.inclusion_probabilities for each in self._posteriors], axis=0)

    def predict_proba(self, X: TableLike) -> np.ndarray:
        """(m, classes) probabilities that add up to 1."""
        return self._combined(each.predict_proba(X) for each in self._posteriors)

    def inclusion(self, *, averaged: bool = False) -> pd.DataFrame:
        """See `Posterior.inclusion`."""
        return self._joined([each.inclusion(averaged=averaged) for each in self._posteriors])

    def select(self, threshold: float | None = None, *, fdr: float | None = None) -> pd.DataFrame:
        """See `Posterior.select`."""
        return self._joined([each.select(threshold, fdr=fdr) for each in self._posteriors])

    def tables(self) -> dict[str, pd.DataFrame]:
        """See `Posterior.tables`."""
        return self._stacked(Answers.tables)

    def diagnostics(self) -> Diagnostics:
        """Whether to trust the runs. Each problem and note names its classes."""
        found = [each.diagnostics() for each in self._posteriors]
        labels = [str(label) for label in self._labels.classes]
        tables = {
            name: pd.concat([getattr(each, name) for each in found], keys=labels, names=["class"])
            for name in ("convergence", "moves", "precision")
        }
        return Diagnostics(
            converged=all(each.converged for each in found),
            problems=tuple(self._named(each.problems for each in found)),
            notes=tuple(self._named(each.notes for each in found)),
            disagreement=self._joined([each.disagreement for each in found]),
            strategy=found[0].strategy,
            **tables,
        )

    def summary(self) -> ClassSummary:
        """How well the classes are told apart, and then the summary of each against the rest."""
        own = (block for each in self._posteriors for block in each.summary()._blocks())
        return ClassSummary([self._heading, *own])

    @functools.cached_property
    def _heading(self) -> Block:
        labels, fit = self._labels, self._posteriors[0]._fit
        chances = self._combined(each.leave_one_out()["probability"] for each in self._posteriors)
        sentences = [
            f"{rows_used(fit)} in {len(labels.classes):,} classes. Each class is fitted against "
            "the rest, and its probability is that of having the highest latent response.",
            class_skill(chances.argmax(axis=1), self._response.places),
            *labels.weight_sentences(),
        ]
        for label, each in self._by_label:
            names = each.select()["predictor"].tolist()
            found = f"is told by {listing(names)}" if names else "has no selected predictor"
            sentences.append(f"{str(label)!r} {found}.")
        return Block(f"Additive GP classification of {labels.name}", sentences)

    @property
    def _is_complete(self) -> bool:
        return all(each.run.complete for each in self._posteriors)

    def _combined(self, chances: Iterable[ArrayLike]) -> np.ndarray:
        """Each class's chance of having the highest latent response, as in a multinomial probit.

        The responses are independent normals of sd 1, each above 0 with its own fit's chance.
        """
        own = np.column_stack(list(chances)).clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE)
        means, totals = ndtri(own), np.zeros(own.shape)
        highest = means.max(axis=1, keepdims=True)
        for height in _HEIGHTS:
            gaps = height + highest - means
            below = log_ndtr(gaps)
            totals += np.exp(below.sum(axis=1, keepdims=True) - below - gaps**2 / 2)
        return self._labels.weighted(totals / totals.sum(axis=1, keepdims=True))

    def _tabulate(self, X: TableLike, *_: object) -> pd.DataFrame:
        return self._labels.table(self.predict_proba(X))

    def _cautions(self) -> list[str]:
        return self._named(each._cautions() for each in self._posteriors)

    def _named(self, by_class: Iterable[Iterable[str]]) -> list[str]:
        """Each sentence once, after the classes that it is about."""
        found = defaultdict(list)
        for label, sentences in zip(self._labels.classes, by_class, strict=True):
            for sentence in sentences:
                found[sentence].append(str(label))
        return [f"For {listing(labels)} against the rest: {text}" for text, labels in found.items()]

    def _stacked(self, tables: Callable[[Any], dict[str, pd.DataFrame]]) -> dict[str, pd.DataFrame]:
        found = [tables(each) for each in self._posteriors]
        return {name: self._joined([each[name] for each in found]) for name in found[0]}

    def _joined(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        joined = pd.DataFrame(pd.concat(tables, ignore_index=True))
        joined.insert(0, "class", np.repeat(self._labels.classes, [len(each) for each in tables]))
        return joined

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not (hasattr(Answers, name) or name == "plot"):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        raise AttributeError(
            f"With three or more classes, each has its own {name}. Ask for it as "
            f"est.posteriors_[{self._labels.classes.tolist()[0]!r}].{name}."
        )

    def __repr__(self) -> str:
        return f"<Posteriors of {self._labels.name!r}: {len(self._posteriors):,} classes>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
