"""`--cv K`: the whole fit again on each of K parts, scored on the rows that it never saw."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold

from agp_jax.cli.console import tell
from agp_jax.estimator import ConvergenceWarning
from agp_jax.estimator.base import AGPEstimator
from agp_jax.estimator.held_out import HeldOut
from agp_jax.posterior.display import Block
from agp_jax.tables import DataWarning, fit_encoder
from agp_jax.tables.copies import Repeats
from agp_jax.tables.response import read_numbers


class Validation(NamedTuple):
    block: Block
    predictions: pd.DataFrame  # of each row, from the fit that left it out


class Folds:
    """The splits of the rows. They are made before any fit, so that a bad K is refused at once."""

    def __init__(
        self,
        estimator: AGPEstimator,
        X: pd.DataFrame,
        y: pd.Series,
        per_row: dict[str, pd.Series],
        k: int,
    ) -> None:
        weights = per_row.get("sample_weight")
        kept = np.ones(len(y), bool) if weights is None else (weights != 0).to_numpy()
        self._X, self._y, self._k = X[kept], y[kept], k
        self._per_row = {name: values[kept] for name, values in per_row.items()}
        self._template = clone(estimator).set_params(checkpoint=None)
        self._has_labels = hasattr(estimator, "predict_proba")
        self._subject = (self._template.random_intercepts or [None])[0]
        self._originals = self._find_originals(estimator)
        self._splits = list(self._split(self._template.random_state))

    def _find_originals(self, estimator: AGPEstimator) -> np.ndarray:
        """For each row, an identical one that would give its response away, or else itself."""
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # the fit gives them
            _, design = fit_encoder(
                self._X,
                robust=False,
                categorical=estimator.categorical,
                random_intercepts=estimator.random_intercepts,
            )
            y = (
                pd.factorize(self._y)[0]
                if self._has_labels
                else read_numbers(self._y, len(self._y))
            )
        own = [pd.factorize(v)[0] for name, v in self._per_row.items() if name != "sample_weight"]
        design = dataclasses.replace(design, groups=np.vstack([design.groups, *own]))
        repeats = Repeats(design, np.asarray(y, float))
        # Ties in the cells of a design are new observations, and belong in different folds.
        are_copies = estimator.repeated_rows == "drop" or (
            repeats.count > 0 and repeats.predictors_are_distinctive()
        )
        return repeats.originals("drop" if are_copies else "auto")

    def _split(self, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Copies and a subject's rows stay together. Else labels and events are spread evenly."""
        rows = np.unique(self._originals)
        strata = self._y if self._has_labels else self._per_row.get("event")
        distinct = "distinct " * (len(rows) < len(self._y))
        kind, codes, most, units = KFold, None, len(rows), f"{distinct}rows"
        if self._subject is not None:
            codes = pd.factorize(self._X[self._subject].iloc[rows])[0]
            kind, most, units = GroupKFold, len(set(codes)), f"levels of {self._subject!r}"
        elif strata is not None:
            codes = pd.factorize(strata.iloc[rows])[0]
            rarest = int(np.bincount(codes + 1)[1:].min())
            if self._has_labels or rarest >= self._k:
                kind, most, units = StratifiedKFold, rarest, f"{distinct}rows of the rarest label"
        if self._k > most:
            raise ValueError(
                f"--cv {self._k} needs at least as many {units}, but there are {most}."
            )
        splitter = kind(self._k, shuffle=True, random_state=seed % 2**32)
        for _, test in splitter.split(rows, codes, codes if kind is GroupKFold else None):
            is_held_out = np.isin(self._originals, rows[test])
            yield np.flatnonzero(~is_held_out), np.flatnonzero(is_held_out)

    def validate(self) -> Validation:
        held_out, tables, n_unconverged = HeldOut(self._X, self._y, self._per_row), [], 0
        for fold, (train, test) in enumerate(self._splits, start=1):
            tell(f"Cross-validation: fit {fold} of {self._k}.")
            with warnings.catch_warnings():
                for told_already in (ConvergenceWarning, DataWarning):
                    warnings.simplefilter("ignore", told_already)
                fitted = self._fitted(fold, train)
                tables.append(held_out.predicted(fitted, test).assign(fold=fold).set_axis(test))
            n_unconverged += not fitted.posterior_.diagnostics().converged
        table = pd.concat(tables).sort_index()
        sentences = [held_out.scores(table)]
        if self._subject is not None:
            sentences.append(f"Each {self._subject!r} was held out whole, and predicted as new.")
        elif len(np.unique(self._originals)) < len(table):
            sentences.append("Identical rows were held out together.")
        if n_unconverged:
            sentences.append(f"{n_unconverged} of the {self._k} fits had not converged.")
        table.insert(0, "observed", self._y.to_numpy())
        table.insert(0, "fold", table.pop("fold"))
        table.insert(0, str(self._y.index.name or "row"), self._y.index, allow_duplicates=True)
        return Validation(Block(f"Cross-validation ({self._k} folds)", sentences), table)

    def _fitted(self, fold: int, rows: np.ndarray) -> AGPEstimator:
        per_row = {name: values.iloc[rows] for name, values in self._per_row.items()}
        try:
            fitted = clone(self._template).fit(self._X.iloc[rows], self._y.iloc[rows], **per_row)
        except ValueError as error:
            raise ValueError(f"Without the rows of fold {fold} of --cv: {error}") from error
        if not fitted.posterior_._is_complete:
            raise KeyboardInterrupt
        return fitted
