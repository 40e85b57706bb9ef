"""What this layer needs to know of the user's table and of the fit, from the layers above."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol

import numpy as np


class Design(Protocol):
    """Encoded rows: `x` is (p, m) and `covariates` is (c, m)."""

    @property
    def x(self) -> np.ndarray: ...

    @property
    def covariates(self) -> np.ndarray: ...

    @property
    def groups(self) -> np.ndarray:
        """(g, m) the levels that have random intercepts."""


class Strategy(Protocol):
    """How a fit was run."""

    def describe(self) -> dict[str, str]: ...


class Encoder(Protocol):
    """The columns of the training table, and the encoding of new rows."""

    @property
    def names(self) -> Sequence[str]: ...

    @property
    def ordered(self) -> Mapping[int, Any]:
        """The columns of ordered labels, which the model sees as numbers."""

    @property
    def selectable(self) -> np.ndarray: ...

    @property
    def scaling(self) -> Any:
        """Of the numeric columns: their `span`, and `take(positions).encode(values)`."""

    @property
    def reach(self) -> float | None:
        """How far beyond the training range a new value is left as it is."""

    @property
    def groups(self) -> Mapping[int, Any]:
        """The columns with random intercepts, in the model's order."""

    @property
    def categories(self) -> Mapping[int, Any]:
        """The labels of each column of categories, by their codes."""

    @property
    def covariates(self) -> Sequence[Any]:
        """Each with its `position`, and the `features` of its encoded values."""

    @property
    def adjusted(self) -> list[int]:
        """The columns that are covariates or have random intercepts."""

    def column(self, design: Any, position: int, /) -> np.ndarray:
        """Any column that is in use, as numbers of unit range or as codes."""

    def has_labels(self, position: int, /) -> bool: ...

    def reference(self, position: int, order: Any, /) -> int:
        """The code of a column's reference level, or else the first real one in this order."""

    def decoded(self, position: int, encoded: np.ndarray, digits: int | None, /) -> np.ndarray:
        """A measured column's values in the user's units."""

    def position(self, name_or_index: str | int, /) -> int: ...

    def transform_blocks(self, blocks: Sequence[Any], /) -> Iterator[Any]:
        """A `Design` for each, whose `gaps` are None or a `Design` of what was filled in."""

    def grid(self, position: int, size: int, /) -> tuple[np.ndarray, np.ndarray]:
        """Values over a predictor's range, in the user's units and encoded."""
