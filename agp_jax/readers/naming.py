"""Match the names that a user or a fitted model asks for to those in a file."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence

from agp_jax.tables import spelling
from agp_jax.tables.columns import as_text
from agp_jax.tables.encoder import Encoder
from agp_jax.tables.messages import DataError, listing, unknown_column, warn
from agp_jax.tables.names import DefaultNames, NumberLabels


def folded(name: str) -> str:
    return " ".join(as_text(name).casefold().split())


def has_name(name: str, names: Iterable[str]) -> bool:
    return folded(name) in map(folded, names)


def resolve_name(name: str, names: Sequence[str]) -> str:
    """The column with this name, or else the only one that differs from it just in case."""
    if name in names:
        return name
    alike = [each for each in names if folded(each) == folded(name)]
    if len(alike) > 1:
        raise DataError(f"The name {name!r} could mean any of {listing(alike)}.")
    if not alike:
        raise unknown_column(name, names)
    return alike[0]


def as_in_training(names: Collection[str], like: Encoder | None) -> list[str]:
    """Respell a name that differs from one training name only in case or spacing."""
    if like is None or isinstance(like.names, DefaultNames):
        return list(names)
    fold = as_number if isinstance(like.names, NumberLabels) else folded
    absent, extra = set(like.names) - set(names), set(names) - set(like.names)
    counts = Counter(fold(name) for name in absent | extra)
    trained = {fold(name): name for name in absent if counts[fold(name)] == 2}
    return [trained.get(fold(name), name) if name in extra else name for name in names]


def as_number(name: str) -> str:
    """One spelling for a name that is a number: 400.0 is 400."""
    return as_text(spelling.parse_number(name, ".")) or name


def without_header(names: list[str], like: Encoder | None) -> list[str]:
    """The names of a file's numbered columns: the training ones, if there are as many."""
    if like is None or isinstance(like.names, DefaultNames):
        return names
    if len(names) == len(like.names):
        return list(like.names)
    trained = set(like.names)
    if not trained <= set(names):
        raise DataError(
            f"Without a header, the file needs the model's {len(like.names)} columns in their "
            f"order ({listing(like.names)}), but it has {len(names)}."
        )
    unused = [name for name in names if name not in trained]
    warn(f"Columns are taken to lie as in the training file, leaving out {listing(unused)}.")
    return names
