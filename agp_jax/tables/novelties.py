"""Warn of unseen levels, far values and gaps in new rows, once for each kind."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from agp_jax.tables.messages import SHOWN, counted, listing, name_columns, warn
from agp_jax.tables.scaling import FAR_RANGES


class Novelties:
    """What is unusual in one table of new rows, gathered over all its columns and blocks.

    Attributes:
        levels: By position, the unseen labels of columns of categories.
        ranks: The same for columns of ordered labels.
        far: (p,) whether a column has a value far outside its training range.
        gaps: (p,) how many of a column's values were filled in.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self.levels: defaultdict[int, list[str]] = defaultdict(list)
        self.ranks: defaultdict[int, list[str]] = defaultdict(list)
        self.far, self.gaps = np.zeros(len(names), bool), np.zeros(len(names), int)

    def warn(self) -> None:
        sentences = []
        if unseen := self._unseen(self.levels):
            sentences.append(
                f"{unseen} They are treated as unlike every known level, so those predictions are "
                "less sure. Check their spelling."
            )
        if unseen := self._unseen(self.ranks):
            sentences.append(
                f"{unseen} They have no place in the order, so they are treated as missing."
            )
        if sentences:
            warn(" ".join(sentences))
        if self.far.any():
            warn(
                f"Some rows are far outside the training range in "
                f"{name_columns(self._names, np.flatnonzero(self.far))}, by more than {FAR_RANGES} "
                "times its width. Their predictions are guesses. Check the values and their units."
            )
        if self.gaps.any():
            warn(describe_gaps(self._names, self.gaps))

    def _unseen(self, labels: dict[int, list[str]]) -> str:
        found = {j: list(dict.fromkeys(own)) for j, own in sorted(labels.items()) if own}
        sentences = [
            f"Column {self._names[j]!r} has levels unseen in training: {listing(own)}."
            for j, own in list(found.items())[:SHOWN]
        ]
        if rest := list(found)[SHOWN:]:
            sentences.append(f"There are more in {name_columns(self._names, rest)}.")
        return " ".join(sentences)


def describe_gaps(names: Sequence[str], gaps: np.ndarray) -> str:
    return (
        f"Filled {counted(int(gaps.sum()), 'missing value')} from other columns or with the "
        f"training median, in {name_columns(names, np.flatnonzero(gaps))}. Those rows are "
        "predicted less well."
    )
