"""A folder of CSV files as training and test frames, and those frames as the peers take them."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import OneHotEncoder

from benchmarks.problems import Problem

_MOST_TRAINING_ROWS, _MOST_TEST_ROWS = 200, 300


class Split(NamedTuple):
    X_train: pd.DataFrame
    y_train: pd.Series
    X_test: pd.DataFrame
    y_test: pd.Series


def names_in(folder: Path | None) -> list[str]:
    return sorted(path.stem for path in folder.glob("*.csv")) if folder else []


def read(folder: Path, name: str) -> pd.DataFrame:
    """The table without its rows that have no response."""
    frame = pd.read_csv(folder / f"{name}.csv")
    return frame[frame.iloc[:, -1].notna()]


def n_predictors(folder: Path, name: str) -> int:
    return pd.read_csv(folder / f"{name}.csv", nrows=0).shape[1] - 1


def listed_errors(folder: Path) -> dict[str, dict[str, float]]:
    """Each peer's mean RMSE by table, from `peers.tsv` if there is one."""
    if not (folder / "peers.tsv").exists():
        return {}
    listed = pd.read_csv(folder / "peers.tsv", sep="\t", index_col=0)
    return {str(name): row.dropna().to_dict() for name, row in listed.iterrows()}


def random_split(frame: pd.DataFrame, split: int) -> Split:
    order = np.random.default_rng(split).permutation(len(frame))
    n_train = min(_MOST_TRAINING_ROWS, 2 * len(frame) // 3)
    return _split(frame.iloc[order[:n_train]], frame.iloc[order[n_train:][:_MOST_TEST_ROWS]])


def long_split(folder: Path, name: str, split: int) -> Split:
    """Line `split` of `splits/<name>.txt` holds the test rows, counted from 0.

    Without that file they are a random tenth.
    """
    frame = read(folder, name)
    if not (folder / "splits" / f"{name}.txt").exists():
        order, cut = np.random.default_rng(split).permutation(len(frame)), len(frame) // 10
        return _split(frame.iloc[order[cut:]], frame.iloc[order[:cut]])
    line = (folder / "splits" / f"{name}.txt").read_text(encoding="utf-8").splitlines()[split]
    tested = frame.index.isin([int(row) for row in line.split()])
    return _split(frame[~tested], frame[tested])


def with_shuffled_copies(frame: pd.DataFrame, width: int, seed: int) -> pd.DataFrame:
    """The predictors, then copies of each in turn up to `width` columns, then the response."""
    rng, X = np.random.default_rng([seed, width]), frame.iloc[:, :-1]
    copies = {
        f"shuffled copy {j}": X.iloc[rng.permutation(len(X)), j % X.shape[1]].set_axis(X.index)
        for j in range(X.shape[1], width)
    }
    return pd.concat([X, pd.DataFrame(copies), frame.iloc[:, -1]], axis=1)


def as_numbers(split: Split) -> Problem:
    """Text as indicators and gaps as medians, both learnt from the training rows alone."""
    numeric = list(split.X_train.select_dtypes("number"))
    encoder = make_column_transformer(
        (SimpleImputer(strategy="median"), numeric),
        remainder=OneHotEncoder(handle_unknown="ignore", sparse_output=False),
    ).fit(split.X_train)
    train, test = encoder.transform(split.X_train), encoder.transform(split.X_test)
    return Problem(train, split.y_train.to_numpy(), test, split.y_test.to_numpy())


def _split(train: pd.DataFrame, test: pd.DataFrame) -> Split:
    return Split(train.iloc[:, :-1], train.iloc[:, -1], test.iloc[:, :-1], test.iloc[:, -1])
