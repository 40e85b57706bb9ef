"""Decide which of a file's columns are read, and as what."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from agp_jax.readers import missing
from agp_jax.readers.naming import has_name, resolve_name
from agp_jax.tables.columns import Kind
from agp_jax.tables.encoder import Encoder
from agp_jax.tables.text import AsTrained

_MEASUREMENTS = (Kind.NUMBER, Kind.DATE, Kind.DURATION)


class Roles(NamedTuple):
    kept: list[str]
    labels: set[str]  # known to be labels, whatever they look like
    measured: dict[str, AsTrained]  # known to be numbers, dates or durations
    numbers: set[str]  # the measured columns that were plain numbers in training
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
        categorical = [n for n in self.categorical if self.only is None or has_name(n, names)]
        labels, left_out = _resolved(categorical, names) | ids, _resolved(self.exclude, names) - ids
        if self.only is not None:
            present = [name for name in self.only if has_name(name, names)]
            left_out |= set(names) - _resolved(present, names) - ids
        if missing.is_plink(names) and self.like is None:
            left_out |= set(missing.PLINK_IDS) - labels
        kept = [name for name in names if name not in left_out]

        trained = self._trained([name for name in names if name not in ids], names)
        kinds = {name: like.kinds[j] for name, j in trained.items()} if (like := self.like) else {}
        measured = {name for name, kind in kinds.items() if kind in _MEASUREMENTS}
        written = {name: like.as_trained(trained[name]) for name in measured} if like else {}
        unused: set[str] = set()
        if trained:
            labels = set(kept) - measured
            unused = {name for name in labels if kinds.get(name, Kind.UNUSED) == Kind.UNUSED}
        # To an older fit, "Unknown" was a level even if "unknown" was a missing code.
        exact = labels if like and like.older_reading else ()
        codes = missing.codes_by_column(self.missing, names, exact)
        codes = {name: codes[name] for name in codes.keys() - ids - unused}
        numbers = {name for name, kind in kinds.items() if kind == Kind.NUMBER}
        return Roles(kept, labels, written, numbers, unused, codes)

    def _trained(self, without_ids: list[str], names: list[str]) -> dict[str, int]:
        """The position in training that each name has, if that is known."""
        if self.like is None:
            return {}
        if self.like.matches_by_name(names):
            return {name: j for j, name in enumerate(self.like.names)}
        is_whole = len(without_ids) == len(self.like.names)
        return {name: j for j, name in enumerate(without_ids)} if is_whole else {}


def _resolved(wanted: Iterable[str], names: Sequence[str]) -> set[str]:
    return {resolve_name(name, names) for name in wanted}
