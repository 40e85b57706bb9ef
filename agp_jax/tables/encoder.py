"""Hold the encoding that was learnt from the training table, and apply it to new data."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from agp_jax.model.arrays import Values
from agp_jax.model.far_values import held
from agp_jax.tables import columns, inputs
from agp_jax.tables.columns import Kind
from agp_jax.tables.durations import HOURS_FIRST
from agp_jax.tables.filling import Filling
from agp_jax.tables.groups import group_codes
from agp_jax.tables.kinds import Json, TableLike
from agp_jax.tables.matching import check_columns
from agp_jax.tables.messages import DataError, counted, listing
from agp_jax.tables.names import DefaultNames, NumberLabels, column_names, find_columns
from agp_jax.tables.novelties import Novelties
from agp_jax.tables.scaling import Scaling
from agp_jax.tables.text import AsTrained


@dataclass(frozen=True, eq=False)
class Design:
    """An encoded table. Each array has the rows along its last axis."""

    x: np.ndarray  # by column of X
    covariates: np.ndarray  # by feature
    groups: np.ndarray  # by column with random intercepts
    gaps: np.ndarray | None = None  # by column of X: the values that were filled in, if any were
    unheld: np.ndarray | None = None  # x before values past `reach` were levelled off, if any were

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.x, self.covariates, self.groups

    def take(self, rows: np.ndarray) -> "Design":
        x, covariates, groups = (np.ascontiguousarray(part[:, rows]) for part in self.arrays)
        return Design(x, covariates, groups, None if self.gaps is None else self.gaps[:, rows])


class Covariate(NamedTuple):
    """Linear features for a column that is always adjusted for."""

    position: int
    center: list[float]  # the mean of a number, or the share of each level
    scale: float

    @classmethod
    def fit(cls, position: int, encoded: np.ndarray, n_levels: int) -> "Covariate":
        if n_levels:
            return cls(position, (np.bincount(encoded.astype(int)) / len(encoded)).tolist(), 1.0)
        return cls(position, [float(encoded.mean())], float(encoded.std(ddof=1)))

    def features(self, encoded: Values) -> Values:
        """A (features, rows) array. No level is dropped, so that none is a special baseline."""
        center = np.array(self.center)[:, None]
        if len(center) == 1:
            return (encoded - center) / self.scale
        indicators = encoded == np.arange(len(center))[:, None]
        return np.where(encoded < 0, 0.0, indicators - center)  # an unseen level is average


def blank_predictors(table: inputs.Table, n_added: int = 0) -> np.ndarray:
    """Aligned zeros for `Design.x`, in float32 if that holds the table's values exactly."""
    narrow = isinstance(table, np.ndarray) and np.can_cast(table.dtype, np.float32)
    dtype = np.dtype(np.float32 if narrow else np.float64)
    n, p = table.shape[0], table.shape[1] + n_added
    size = n * p * dtype.itemsize
    alignment = 64  # bytes; JAX on a CPU shares a buffer so aligned, and copies any other
    buffer = np.zeros(size + alignment, dtype=np.uint8)
    start = -buffer.ctypes.data % alignment
    return buffer[start : start + size].view(dtype).reshape(p, n)


@dataclass(frozen=True, eq=False, repr=False)
class Encoder:
    """How each column of the training table is encoded. Made by `fit_encoder`.

    After the table's own columns comes one for each of `blanks`, which marks its gaps.
    """

    given_names: Sequence[str]
    kinds: np.ndarray  # (p,) values of Kind
    scaling: Scaling
    categories: Mapping[int, tuple[str, ...]]  # position: labels in the order of their codes
    covariates: tuple[Covariate, ...]
    notes: tuple[str, ...]
    ordered: Mapping[int, tuple[str, ...]]  # labels by their rank
    # The levels that have random intercepts, from the column with most of them down.
    groups: Mapping[int, tuple[str, ...]]
    units: Mapping[int, str] = field(default_factory=dict)  # of columns that were written with one
    # Fitted before format 3, when some files were read differently. They still are for this fit.
    older_reading: bool = False
    exposure: int | None = None  # the column that holds a count's exposure
    # Levels to compare the others with, where the user or the column's type names one.
    references: Mapping[int, str] = field(default_factory=dict)
    # How far beyond its training range a predictor is followed, in ranges. None is without end.
    reach: float | None = None
    always: tuple[int, ...] = ()  # the predictors that are in every draw
    filling: Filling | None = None  # without one, as before format 4, a gap takes the median
    blanks: tuple[int, ...] = ()

    @cached_property
    def names(self) -> Sequence[str]:
        if not self.blanks:
            return self.given_names
        names = list(self.given_names)
        for j in self.blanks:
            name = f"{names[j]} {columns.MISSING_LEVEL}"
            while name in names:  # the user's column keeps its name
                name = f"({name})"
            names.append(name)
        return tuple(names)

    def __repr__(self) -> str:
        return f"Encoder({counted(len(self.names), 'column')}, {self.selectable.sum()} selectable)"

    @property
    def has_names(self) -> bool:
        """Whether the columns had names in scikit-learn's sense, which numbers are not."""
        return not isinstance(self.given_names, DefaultNames | NumberLabels)

    def matches_by_name(self, given: Collection[str]) -> bool:
        """Whether a file with these columns is matched by name, and not by position."""
        if isinstance(self.given_names, NumberLabels):
            return set(self._needed) <= set(given)
        return self.has_names

    @property
    def _needed(self) -> list[str]:
        return [self.names[j] for j in np.flatnonzero(self._given_kinds != Kind.UNUSED).tolist()]

    @property
    def _given_kinds(self) -> np.ndarray:
        return self.kinds[: len(self.given_names)]

    @cached_property
    def levels(self) -> np.ndarray:
        """The number of levels of each categorical column, and 0 for any other."""
        levels = np.zeros(len(self.names), dtype=np.int32)
        levels[list(self.categories)] = [len(labels) for labels in self.categories.values()]
        return levels

    @cached_property
    def selectable(self) -> np.ndarray:
        selectable = (self.kinds != Kind.UNUSED) & (self.kinds != Kind.GROUP)
        selectable[[covariate.position for covariate in self.covariates]] = False
        return selectable

    @property
    def adjusted(self) -> list[int]:
        """The columns that are covariates or have random intercepts."""
        return [*(each.position for each in self.covariates), *self.groups]

    def column(self, design: Any, position: int) -> np.ndarray:
        """Any column that is in use, as numbers of unit range or as codes from 0."""
        if position in self.groups:
            return design.groups[list(self.groups).index(position)] - 1
        start = 0
        for own, center, scale in self.covariates:
            if own == position:
                values = design.covariates[start : start + len(center)] * scale + np.c_[center]
                codes = np.where(values.max(axis=0) > 1 - 1e-6, values.argmax(axis=0), -1)
                return values[0] if len(center) == 1 else codes
            start += len(center)
        return design.x[position]

    def has_labels(self, position: int) -> bool:
        """Whether a column's values are shown as labels, ordered or not."""
        return position in self.categories or position in self.ordered or position in self.groups

    def reference(self, position: int, order: Iterable[int]) -> int:
        """The code of a column's reference level, or else the first real one in this order."""
        labels = self.categories[position]
        if position in self.references:
            return labels.index(self.references[position])
        return next(int(code) for code in order if labels[code] != columns.MISSING_LEVEL)

    def as_trained(self, position: int) -> AsTrained:
        """What it takes to read new text in a column of measurements."""
        if self.kinds[position] != Kind.DURATION:
            return AsTrained(self.units.get(position), None)
        unit = HOURS_FIRST if self.older_reading else self.units.get(position)
        return AsTrained(unit, float(self.scaling.median[position]))

    def position(self, name_or_index: str | int) -> int:
        is_added = name_or_index in list(self.names[len(self.given_names) :])
        return find_columns(self.names if is_added else self.given_names, [name_or_index])[0]

    def aligned(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A frame's columns in the training order. It may have others, and lack unused ones."""
        given = column_names(frame)
        if given is None or not self.matches_by_name(given):
            return frame
        present = set(given)
        if missing := [name for name in self._needed if name not in present]:
            raise DataError(f"The data lacks columns that the model needs: {listing(missing)}.")
        return frame.set_axis(given, axis=1).reindex(columns=list(self.given_names))

    def transform(self, X: TableLike) -> Design:
        """Encode new rows."""
        return next(self.transform_blocks([X]))

    def transform_blocks(self, blocks: Sequence[TableLike]) -> Iterator[Design]:
        """Encode the parts of one table in turn, with warnings about the whole before the last."""
        novelties = Novelties(self.names)
        for number, block in enumerate(blocks, start=1):
            table = inputs.as_table(block)
            if number == 1 or table.shape[1] != len(self.given_names):
                check_columns(table, self.given_names)
            design = self._encoded(table, novelties)
            if number == len(blocks):
                novelties.warn()
            yield design

    def _encoded(self, table: inputs.Table, novelties: Novelties) -> Design:
        x = blank_predictors(table, len(self.blanks))
        adjusted = {covariate.position: np.empty(0) for covariate in self.covariates}
        gaps = np.zeros(x.shape, bool)
        for positions, block in self._read(table, novelties):
            gaps[positions] = np.isnan(block)
            if positions[0] not in self.categories:
                scaling = self.scaling.take(positions)
                # The mean is proportional to an exposure, however large.
                novelties.far[positions] |= scaling.are_far(block) & (positions != self.exposure)
                scaling.encode(block)
            chosen = self.selectable[positions]
            adjusted.update(zip(positions[~chosen].tolist(), block[~chosen], strict=True))
            x[positions[chosen]] = block if chosen.all() else block[chosen]
        codes = [group_codes(self._labels(table, j), levels) for j, levels in self.groups.items()]
        novelties.gaps += gaps.sum(axis=1)
        x[len(self.given_names) :] = gaps[list(self.blanks)]
        if self.filling is not None:
            self.filling.fill(lambda j: adjusted.get(j, x[j]), gaps)
        return self._held(self.design(x, adjusted, codes, gaps))

    def _held(self, design: Design) -> Design:
        x, reach = design.x, self.reach or np.inf
        is_far = (x.min(axis=1, initial=0) < -reach) | (x.max(axis=1, initial=0) > 1 + reach)
        if not len(far := np.flatnonzero(is_far & (self.levels == 0))):
            return design
        unheld, x[far] = x.copy(), held(x[far], reach)
        return replace(design, unheld=unheld)

    def design(
        self,
        x: np.ndarray,
        adjusted: Mapping[int, np.ndarray],
        codes: Sequence[np.ndarray],
        gaps: np.ndarray,
    ) -> Design:
        """Join encoded predictors with the features of the encoded covariate columns."""
        features = [each.features(adjusted[each.position]) for each in self.covariates]
        none, filled = np.empty((0, x.shape[1])), gaps if gaps.any() else None
        return Design(x, np.concatenate([none, *features]), np.vstack([none, *codes]), filled)

    def _read(
        self, table: inputs.Table, novelties: Novelties
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Blocks of numbers in the user's units, or one column of codes."""
        kinds = self._given_kinds
        plain = inputs.plain_numbers(table) & (kinds == Kind.NUMBER)
        yield from inputs.number_blocks(table, np.flatnonzero(plain), self.names)
        for j in np.flatnonzero(~plain & ~np.isin(kinds, (Kind.UNUSED, Kind.GROUP))).tolist():
            if j in self.categories:
                labels = self._labels(table, j)
                values = columns.level_codes(labels, self.categories[j])
                novelties.levels[j].extend(pd.unique(labels[values < 0]))
            elif j in self.ordered:
                labels = self._labels(table, j)
                ranks = columns.level_codes(labels, self.ordered[j])
                is_unseen = (ranks < 0) & (labels != columns.MISSING_LEVEL)
                novelties.ranks[j].extend(pd.unique(labels[is_unseen]))
                values = np.where(ranks < 0, np.nan, ranks)
            else:
                values = self._measurements(table, j)
            yield np.array([j]), values[None].astype(np.float64)

    def _labels(self, table: inputs.Table, j: int) -> np.ndarray:
        series = inputs.column(table, j)
        labels = columns.labels_of(series, self.names[j])
        if self.older_reading and series.hasnans:  # a gap rounded long identifiers to floats
            known = set(self.categories.get(j) or self.groups.get(j, ()))
            for i, label in enumerate(labels):
                if len(label) > 15 and label.isdecimal() and label not in known:
                    labels[i] = columns.as_text(float(label))
        return labels

    def _measurements(self, table: inputs.Table, j: int) -> np.ndarray:
        series = inputs.column(table, j)
        read = columns.measurements_of(
            series, self.names[j], measured=True, trained=self.as_trained(j)
        )
        assert read is not None
        kind, values, _ = read
        if kind != self.kinds[j] and not np.isnan(values).all():
            raise DataError(
                f"Column {self.names[j]!r} held {Kind(self.kinds[j]).name.lower()}s in training, "
                f"but now holds {kind.name.lower()}s."
            )
        return values

    def grid(self, position: int, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Values over a predictor's training range, in the user's units and encoded.

        They are evenly spaced once encoded. A categorical predictor gives its levels.
        """
        j = int(position)
        if not self.selectable[j]:
            role = "left out of the model" if self.kinds[j] == Kind.UNUSED else "a covariate"
            role = "one of random intercepts" if j in self.groups else role
            raise DataError(f"Column {self.names[j]!r} is {role}, so it has no effect curve.")
        return self.values(j, size)

    def values(self, j: int, size: int) -> tuple[np.ndarray, np.ndarray]:
        """As `grid`, for a covariate too."""
        if j in self.categories:
            return np.array(self.categories[j], dtype=object), np.arange(float(self.levels[j]))
        if j in self.ordered:
            ranks = np.arange(float(len(self.ordered[j])))
            encoded = self.scaling.take([j]).encode(ranks[None])[0]
            seen = (encoded >= 0) & (encoded <= 1)
            return np.array(self.ordered[j], dtype=object)[seen], encoded[seen]
        encoded = np.linspace(0.0, 1.0, size)
        return self.decoded(j, encoded), encoded

    def decoded(self, position: int, encoded: np.ndarray, digits: int | None = None) -> np.ndarray:
        """A measured column's values in the user's units, to so many `digits` of its range."""
        values = self.scaling.take([position]).decode(encoded[None].astype(float))[0]
        if digits is not None:
            values = values.round(digits - int(np.log10(self.scaling.span[position]))) + 0.0
        return columns.in_user_units(Kind(self.kinds[position]), values)

    def to_payload(self) -> tuple[Json, dict[str, np.ndarray]]:
        """The encoder as JSON values and numeric arrays, for a file that needs no pickle."""
        meta: Json = {
            "names": list(self.given_names) if self.has_names else None,
            "categories": {str(j): list(labels) for j, labels in self.categories.items()},
            "covariates": [covariate._asdict() for covariate in self.covariates],
            "notes": list(self.notes),
        }
        if isinstance(self.given_names, NumberLabels):
            meta["labels"] = list(self.given_names)
        for name in ("ordered", "groups", "units", "references"):
            for j, own in getattr(self, name).items():
                meta.setdefault(name, {})[str(j)] = own if isinstance(own, str) else list(own)
        meta |= {n: own for n in ("reach", "exposure") if (own := getattr(self, n)) is not None}
        meta |= {name: list(own) for name in ("always", "blanks") if (own := getattr(self, name))}
        filling = self.filling._asdict() if self.filling else {}
        arrays = {f"filling/{name}": values for name, values in filling.items()}
        return meta, {"kinds": self.kinds, **self.scaling._asdict(), **arrays}

    @classmethod
    def from_payload(cls, meta: Json, arrays: Mapping[str, np.ndarray]) -> "Encoder":
        kinds = np.asarray(arrays["kinds"])
        blanks, has_filling = tuple(meta.get("blanks", ())), "filling/targets" in arrays
        n_given = len(kinds) - len(blanks)
        unnamed = NumberLabels(meta["labels"]) if "labels" in meta else DefaultNames(n_given)
        filling = (arrays[f"filling/{name}"] for name in Filling._fields)
        return cls(
            always=tuple(meta.get("always", ())),
            filling=Filling(*filling) if has_filling else None,
            blanks=blanks,
            given_names=unnamed if meta["names"] is None else tuple(meta["names"]),
            kinds=kinds,
            scaling=Scaling(*(np.asarray(arrays[name]) for name in Scaling._fields)),
            categories={int(j): tuple(labels) for j, labels in meta["categories"].items()},
            covariates=tuple(Covariate(**covariate) for covariate in meta["covariates"]),
            notes=tuple(meta["notes"]),
            ordered={int(j): tuple(labels) for j, labels in meta.get("ordered", {}).items()},
            groups={int(j): tuple(labels) for j, labels in meta.get("groups", {}).items()},
            units={int(j): unit for j, unit in meta.get("units", {}).items()},
            exposure=meta.get("exposure"),
            reach=meta.get("reach"),
            references={int(j): label for j, label in meta.get("references", {}).items()},
        )
