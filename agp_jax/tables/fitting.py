"""Learn an encoding from the training table, and encode that table in the same pass."""

import itertools
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from agp_jax.tables import columns, inputs
from agp_jax.tables.columns import MISSING_LEVEL, Kind
from agp_jax.tables.durations import MINUTES_FIRST
from agp_jax.tables.encoder import Covariate, Design, Encoder, blank_predictors
from agp_jax.tables.filling import fit_filling, telling_blanks
from agp_jax.tables.groups import fit_levels, identifier_hints
from agp_jax.tables.kinds import ByColumn, Names, TableLike
from agp_jax.tables.messages import DataError, listing, name_columns, warn
from agp_jax.tables.names import find_columns, names_of
from agp_jax.tables.novelties import describe_gaps
from agp_jax.tables.saved_index import saved_indexes
from agp_jax.tables.scaling import Scaling, fit_scaling
from agp_jax.tables.text import UNITS


def fit_encoder(
    X: TableLike,
    *,
    robust: bool,
    covariates: Names = None,
    categorical: Names = None,
    random_intercepts: Names = None,
    always: Names = None,
    reference: ByColumn | None = None,
    guides: np.ndarray | None = None,
) -> tuple[Encoder, Design]:
    """Learn how to encode the columns of X, and encode them.

    `robust` compresses long tails before scaling to [0, 1]. `covariates` are always adjusted
    for and never selected, and `categorical` columns are labels whatever they look like.
    The columns of `random_intercepts` are labels too, and no predictors. Those of `always` are in
    every draw. `reference` maps columns to their reference levels. `guides` are the response on
    each scale that it may take, as `fit_scaling` wants them.
    """
    table = inputs.as_table(X)
    if table.shape[0] < 2:
        raise DataError("X has 1 sample, but fitting needs at least 2.")
    names = names_of(table)
    forced = _mask(names, categorical)
    fit = _Fit(table, names, _mask(names, covariates), robust, guides)

    grouping, is_always = _mask(names, random_intercepts), _mask(names, always)
    roles = {"always": is_always, "covariates": fit.is_covariate, "random_intercepts": grouping}
    for first, second in itertools.combinations(roles, 2):
        if (both := np.flatnonzero(roles[first] & roles[second])).size:
            raise DataError(
                f"{name_columns(names, both)} is in both {first} and {second}. Choose one."
            )
    for j in np.flatnonzero(grouping).tolist():
        fit.add_group(j, columns.labels_of(inputs.column(table, j), names[j]))

    fit.is_index = saved_indexes(table, names) & ~(forced | grouping | fit.is_covariate | is_always)
    rest = ~grouping & ~fit.is_index
    plain = inputs.plain_numbers(table) & ~forced & rest
    for positions, block in inputs.number_blocks(table, np.flatnonzero(plain), names):
        fit.add_measurements(positions, block, Kind.NUMBER)
    for j in np.flatnonzero(~plain & rest).tolist():
        series = inputs.column(table, j)
        declared = forced[j] or columns.is_declared_categorical(series)
        read = None if declared else columns.measurements_of(series, names[j])
        if read is not None:
            fit.add_measurements(np.array([j]), read.values[None].copy(), read.kind)
            fit.units |= {names[j]: read.unit} if read.unit else {}
            continue
        labels = columns.labels_of(series, names[j])
        order, is_ordered = columns.declared_levels(series)
        # A covariate keeps its indicators, since by rank it could only be adjusted for linearly.
        if order and is_ordered and not forced[j] and not fit.is_covariate[j]:
            fit.add_ranks(j, labels, order)
        else:
            fit.add_labels(j, labels, forced=forced[j])
            if j in fit.categories and not declared:
                _warn_of_doubtful_levels(fit.categories[j], names[j])
            seen = set(fit.categories.get(j, ()))
            if listed := [level for level in order if level in seen]:
                fit.references[j] = listed[0]
    fit.references |= _named_references(reference, names, fit.categories)
    if (unused := np.flatnonzero(is_always & (fit.kinds == Kind.UNUSED))).size:
        raise DataError(
            f"always names {name_columns(names, unused)}, which can have no effect: it is "
            "constant, empty or an identifier."
        )
    return fit.finish(tuple(np.flatnonzero(is_always).tolist()))


def _named_references(
    reference: ByColumn | None, names: Sequence[str], categories: Mapping[int, tuple[str, ...]]
) -> dict[int, str]:
    if reference is None:
        return {}
    if not isinstance(reference, Mapping):
        raise ValueError(
            f"reference must map columns to levels, as in {{'diet': 'mixed'}}, not {reference!r}."
        )
    found = {}
    for j, level in zip(find_columns(names, reference), reference.values(), strict=True):
        if j not in categories:
            raise DataError(
                f"reference names {names[j]!r}, which is not a column of two or more unordered "
                "levels. To read numbers as levels, name the column as categorical."
            )
        (code,) = columns.level_codes(np.array([columns.as_text(level)], object), categories[j])
        if code < 0:
            raise DataError(
                f"The reference {level!r} is no level of {names[j]!r}. Its levels are "
                f"{listing(categories[j])}."
            )
        found[j] = categories[j][code]
    return found


def _mask(names: Sequence[str], keys: Names) -> np.ndarray:
    mask = np.zeros(len(names), dtype=bool)
    if keys is not None:
        if isinstance(keys, str) or not isinstance(keys, Iterable):
            keys = [keys]
        mask[find_columns(names, keys)] = True
    return mask


def _warn_of_doubtful_levels(levels: Sequence[str], name: str) -> None:
    if all(level.isdecimal() or level == MISSING_LEVEL for level in levels):
        warn(
            f"Column {name!r} has leading zeros, so it is read as categories. If that is meant, "
            "name the column as categorical; if it holds numbers, remove the zeros."
        )
    # Lookalikes are not merged: "Bern" and "bern" are a slip, but "Aa" and "AA" are genotypes.
    seen: dict[str, str] = {}
    for level in levels:
        first = seen.setdefault(unicodedata.normalize("NFKC", level).casefold().rstrip("."), level)
        if first != level:
            warn(
                f"Column {name!r} has both {first!r} and {level!r}, which count as two levels. "
                "If that is meant, name the column as categorical."
            )
            return


class _Fit:
    """Collects the encoding and the encoded values as columns are added."""

    def __init__(
        self,
        table: inputs.Table,
        names: Sequence[str],
        is_covariate: np.ndarray,
        robust: bool,
        guides: np.ndarray | None,
    ) -> None:
        self.guides = guides
        self.names, self.is_covariate, self.robust = names, is_covariate, robust
        self.x = blank_predictors(table)
        self.adjusted: dict[int, np.ndarray] = {}
        self.kinds = np.full(len(names), Kind.UNUSED, dtype=np.int8)
        self.scaling = Scaling.blank(len(names))
        self.categories: dict[int, tuple[str, ...]] = {}
        self.ordered: dict[int, tuple[str, ...]] = {}
        self.references: dict[int, str] = {}
        self.groups: dict[int, tuple[tuple[str, ...], np.ndarray]] = {}
        self.gaps = np.zeros(len(names), dtype=np.int64)
        self.is_filled = np.zeros(self.x.shape, bool)
        self.is_identifier = np.zeros(len(names), dtype=bool)
        self.is_index = np.zeros(len(names), dtype=bool)
        self.units: dict[str, str] = dict(getattr(table, "attrs", {}).get(UNITS, {}))

    def add_measurements(self, positions: np.ndarray, block: np.ndarray, kind: Kind) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            # A covariate's effect is linear in the user's units, so it is never warped.
            robust = self.robust and kind != Kind.ORDERED
            scaling = fit_scaling(block, robust & ~self.is_covariate[positions], self.guides)
        if not np.isfinite(scaling.span).all():
            wide = name_columns(self.names, positions[~np.isfinite(scaling.span)])
            raise DataError(f"The range of {wide} is too large for float64. Rescale it.")
        for field, values in zip(self.scaling, scaling, strict=True):
            field[positions] = values
        self.gaps[positions] = np.isnan(block).sum(axis=1)
        self.kinds[positions] = np.where(scaling.span > 0, kind, Kind.UNUSED)
        if self.gaps[positions].any():
            self.is_filled[positions] = np.isnan(block) & (scaling.span > 0)[:, None]
        self._store(positions, scaling.encode(block))

    def add_ranks(self, j: int, labels: np.ndarray, order: tuple[str, ...]) -> None:
        ranks = columns.level_codes(labels, order)
        self.add_measurements(np.array([j]), np.where(ranks < 0, np.nan, ranks)[None], Kind.ORDERED)
        if self.kinds[j] == Kind.ORDERED:
            self.ordered[j] = order

    def add_labels(self, j: int, labels: np.ndarray, *, forced: bool) -> None:
        codes, levels = pd.factorize(labels)  # numbered by first appearance
        self.gaps[j] = (labels == MISSING_LEVEL).sum()
        n_present = len(labels) - self.gaps[j]
        all_distinct = len(levels) - bool(self.gaps[j]) == n_present
        if all_distinct and n_present > 2 and not forced:
            self.is_identifier[j] = True
        elif len(levels) > 1:
            self.kinds[j] = Kind.CATEGORY
            self.categories[j] = tuple(levels.tolist())
            self._store(np.array([j]), codes[None].astype(np.float64))

    def add_group(self, j: int, labels: np.ndarray) -> None:
        self.groups[j] = fit_levels(labels, self.names[j])
        self.kinds[j], self.gaps[j] = Kind.GROUP, (labels == MISSING_LEVEL).sum()

    def _store(self, positions: np.ndarray, block: np.ndarray) -> None:
        for row in np.flatnonzero(self.is_covariate[positions]):
            if self.kinds[positions[row]] != Kind.UNUSED:
                self.adjusted[int(positions[row])] = block[row].copy()
            block[row] = 0.0
        self.x[positions] = block

    def finish(self, always: tuple[int, ...]) -> tuple[Encoder, Design]:
        levels = np.zeros(len(self.names), int)
        levels[list(self.categories)] = [len(labels) for labels in self.categories.values()]
        medians = self.scaling.encode(np.full((len(levels), 1), np.nan))[:, 0]
        filling = fit_filling(
            lambda j: self.adjusted.get(j, self.x[j]),
            self.is_filled,
            levels,
            np.where(np.isin(self.kinds, (Kind.UNUSED, Kind.GROUP)), np.nan, medians),
            [*always, *self.adjusted],
        )
        covariates = tuple(
            Covariate.fit(j, self.adjusted[j], len(self.categories.get(j, ())))
            for j in sorted(self.adjusted)
        )
        measured = np.flatnonzero(np.isin(self.kinds, (Kind.NUMBER, Kind.DURATION))).tolist()
        named = ((j, self.names[j]) for j in measured) if self.units else ()
        units = {j: self.units[name] for j, name in named if name in self.units}
        notes, cautions = self._notes()
        notes += self._unit_notes(units)
        groups = sorted(self.groups.items(), key=lambda item: -item[1][1].max())
        notes += [f"In every draw: {name_columns(self.names, always)}."] * bool(always)
        blanks = [] if self.guides is None else telling_blanks(self.is_filled, self.guides)
        self._add_blanks(blanks)
        encoder = Encoder(
            self.names,
            self.kinds,
            self.scaling,
            self.categories,
            covariates,
            tuple(notes),
            self.ordered,
            {j: levels for j, (levels, _) in groups},
            units,
            references=self.references,
            always=always,
            filling=filling,
            blanks=tuple(blanks),
        )
        if not encoder.selectable.any():
            raise DataError(
                "X has no predictor to select from: every column is constant, empty, "
                "an identifier or a covariate."
            )
        for caution in cautions:
            warn(caution)
        codes = [codes for _, (_, codes) in groups]
        return encoder, encoder.design(self.x, self.adjusted, codes, self.is_filled)

    def _add_blanks(self, blanks: list[int]) -> None:
        """Add an indicator for each of these columns, which says in which rows it is blank."""
        if not blanks:
            return
        marks, start = self.is_filled[blanks], len(self.names)
        self.categories |= {start + i: ("present", MISSING_LEVEL) for i in range(len(blanks))}
        self.x = np.vstack([self.x, marks])
        self.is_filled = np.vstack([self.is_filled, np.zeros_like(marks)])
        self.kinds = np.append(self.kinds, np.full(len(blanks), Kind.CATEGORY, np.int8))
        self.scaling = Scaling(*np.hstack([self.scaling, Scaling.blank(len(blanks))]))

    def _unit_notes(self, units: dict[int, str]) -> list[str]:
        numbers = [
            f"{self.names[j]} ({u})" for j, u in units.items() if self.kinds[j] == Kind.NUMBER
        ]
        races = [self.names[j] for j, unit in units.items() if unit == MINUTES_FIRST]
        sentences = {"Read as numbers in a unit": numbers, "Read as minutes and seconds": races}
        return [f"{start}: {listing(names)}." for start, names in sentences.items() if names]

    def _notes(self) -> tuple[list[str], list[str]]:
        """Sentences for the summary, and those of them that also deserve a warning."""
        unused, labelled = self.kinds == Kind.UNUSED, self.kinds == Kind.CATEGORY
        grouping = self.kinds == Kind.GROUP
        empty = self.gaps == self.x.shape[1]
        notes, cautions = [], []
        for mask, sentence, caution in (
            (self.is_identifier, "Left out as identifiers (every label differs)", True),
            (self.is_index, "Left out as saved row numbers (rename to keep)", True),
            (empty, "Left out as empty", True),
            (unused & ~(empty | self.is_identifier | self.is_index), "Left out as constant", False),
            (self.is_covariate & ~unused, "Always adjusted for", False),
            (grouping, "Given random intercepts", False),
            (grouping & (self.gaps > 0), "A row with no label is a level by itself in", True),
            (labelled, "Read as categories", False),
            (labelled & (self.gaps > 0), "Missing is a level of its own in", False),
            (self.kinds == Kind.ORDERED, "Read as ordered levels, evenly spaced", False),
            (self.kinds == Kind.DATE, "Read as time", False),
            (self.scaling.warped, "Long tails are compressed in", False),
        ):
            if mask.any():
                notes.append(f"{sentence}: {name_columns(self.names, np.flatnonzero(mask))}.")
                cautions += notes[-1:] if caution else []
        filled = np.where(unused | labelled | grouping, 0, self.gaps)
        if filled.any():
            notes.append(describe_gaps(self.names, filled))
            cautions.append(notes[-1])
        return notes + identifier_hints(self.names, self.x, labelled), cautions
