"""Encode the columns that have random intercepts, and notice others that may need them."""

import re
import zlib
from collections.abc import Sequence

import numpy as np
import pandas as pd

from agp_jax.tables.columns import MISSING_LEVEL, level_codes
from agp_jax.tables.messages import DataError
from agp_jax.tables.names import DefaultNames

_IDENTIFYING = re.compile(
    r"(^|[\W_])(id|subj|subject|patient|participant|person|individual|animal|donor)"
    r"([\W_]?(id|no|number|code))?$",
    re.IGNORECASE,
)


def fit_levels(labels: np.ndarray, name: str) -> tuple[tuple[str, ...], np.ndarray]:
    """The levels, and each row's code from 1. A row with no label is a level by itself."""
    missing = labels == MISSING_LEVEL
    codes, levels = pd.factorize(np.where(missing, None, labels))  # type: ignore[call-overload]
    if len(levels) == (~missing).sum():
        raise DataError(
            f"No level of {name!r} has more than one row, so its random intercepts cannot be told "
            "from the noise. Leave the column out."
        )
    if len(levels) == 1 and not missing.any():
        raise DataError(f"Column {name!r} has one level, but random intercepts need several.")
    return tuple(levels.tolist()), np.where(missing, len(levels) + missing.cumsum(), codes + 1.0)


def group_codes(labels: np.ndarray, levels: tuple[str, ...]) -> np.ndarray:
    """The codes of new rows. An unseen label gets one below 0, which is the same in any batch."""
    codes = level_codes(labels, levels) + 1.0
    for row in np.flatnonzero(codes == 0):
        label = f"\0{row}" if labels[row] == MISSING_LEVEL else labels[row]
        codes[row] = -1.0 - zlib.crc32(label.encode(errors="backslashreplace"))
    return codes


def identifier_hints(names: Sequence[str], x: np.ndarray, labelled: np.ndarray) -> list[str]:
    """A sentence for each encoded column (p, n) that seems to name the subject of its rows."""
    hints, n_rows = [], x.shape[1]
    # Made-up names say nothing, and may be a million.
    for j in np.flatnonzero(labelled) if isinstance(names, DefaultNames) else range(len(names)):
        name = names[int(j)]
        named = _IDENTIFYING.search(name) or name.endswith(("ID", "Id"))
        if not (named or labelled[j]):
            continue
        count = len(np.unique(x[j]))
        # Without a telling name, it takes more levels than an ordinary category has.
        fewest = 5 if named else max(10, n_rows**0.5)
        if fewest <= count <= n_rows / 1.5:  # and a good share of the rows must repeat a level
            hints.append(
                f"Column {name!r} looks like an identifier: {count:,} values, each in about "
                f"{n_rows / count:.0f} rows. If those are repeated measures, a trait of the "
                "subject may pass for an effect. Give each subject its own intercept "
                "(`random_intercepts`)."
            )
    return hints
