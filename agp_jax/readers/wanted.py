"""Which of a file's columns are read, and as what."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agp_jax.readers import missing
from agp_jax.readers.naming import has_name, resolve_name
from agp_jax.tables.columns import Kind
from agp_jax.tables.encoder import Encoder


class Roles(NamedTuple):
    kept: list[str]
    labels: set[str]  # known to be labels, whatever they look like
    measured: set[str]  # known not to be
    unused: set[str]  # of no use to the fitted model
    codes: missing.Codes


@dataclass(frozen=True)
class Wanted:
    """What the caller asks of the columns. See `read_table`."""

    categorical: Sequence[str]
    exclude: Sequence[str]
    only: Sequence[str] | None
    missing: Sequence[str]
    id_column: str | None
    like: Encoder | None

    def lacks_id(self, names: Iterable[str]) -> bool:
        return self.id_column is not None and not has_name(self.id_column, names)

    def roles(self, names: list[str]) -> Roles:
        ids = _resolved([self.id_column] if self.id_column else [], names)
        categorical = self.categorical
        if self.only is not None:
            categorical = [name for name in categorical if has_name(name, names)]
        labels, left_out = _resolved(categorical, names) | ids, _resolved(self.exclude, names) - ids
        if self.only is not None:
            present = [name for name in self.only if has_name(name, names)]
            left_out |= set(names) - _resolved(present, names) - ids
        if missing.is_plink(names) and self.like is None:
            left_out |= set(missing.PLINK_IDS) - labels
        kept = [name for name in names if name not in left_out]

        measured: set[str] = set()
        unused: set[str] = set()
        if self.like is not None and self.like.matches_by_name(names):
            measured = self._trained_as(Kind.NUMBER, Kind.DATE, Kind.DURATION)
            labels = set(kept) - measured
            unused = labels - self._trained_as(Kind.CATEGORY, Kind.ORDERED, Kind.GROUP)
        codes = missing.codes_by_column(self.missing, names)
        codes = {name: codes[name] for name in codes.keys() - ids - unused}
        return Roles(kept, labels, measured, unused, codes)

    def _trained_as(self, *kinds: Kind) -> set[str]:
        assert self.like is not None
        return set(itertools.compress(self.like.names, np.isin(self.like.kinds, kinds)))


def _resolved(wanted: Iterable[str], names: Sequence[str]) -> set[str]:
    return {resolve_name(name, names) for name in wanted}
