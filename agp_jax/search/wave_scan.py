"""Chooses which waves a stalled search scans, so that each scan finds something new to try."""

import numpy as np

from agp_jax.model.model import Model
from agp_jax.search.ard import Optimum
from agp_jax.search.pair_scan import PAIR_WAVES, triple_waves, wave_peaks
from agp_jax.search.shortlist import first_distinct, top
from agp_jax.search.subsample import Subsample

# Each anchor costs two scans of all pairs, beside the 21 that the pairs take by themselves.
_ANCHORS, _MEMBER_ANCHORS, _FURTHER_ANCHORS = 6, 3, 12


class WaveScan:
    def __init__(
        self, model: Model, data: Subsample, rng: np.random.Generator, n_peaks: int
    ) -> None:
        self._model, self._data, self._rng, self._n_peaks = model, data, rng, n_peaks
        self._anchored = np.zeros(model.n_predictors, bool)
        self._offered: set[frozenset[int]] = set()

    def peaks(
        self, base: Optimum, candidates: np.ndarray, main: np.ndarray, further: bool
    ) -> list[dict[int, int]]:
        """The highest new peaks in a fit's residual, as half cycles by predictor.

        Anchors are the best main effects not yet used as one. With `further`, more of them take
        the place of the scan of pairs.
        """
        members = base.ard.predictors[base.ard.mask]
        odds = np.where(self._anchored[candidates], -np.inf, main)
        fresh = candidates[top(odds + self._rng.gumbel(size=len(odds)), _FURTHER_ANCHORS)]
        # A member has no main effect left to show, but is the likeliest anchor of all.
        anchors = fresh if further else first_distinct([members[:_MEMBER_ANCHORS], fresh], _ANCHORS)
        self._anchored[anchors] = True
        waves = [*(() if further else PAIR_WAVES), *triple_waves(anchors)]
        new: list[dict[int, int]] = []
        for peak in wave_peaks(self._model, self._data, candidates, waves, base.solved):
            together = frozenset([*members, *peak])
            if together not in self._offered and len(new) < self._n_peaks:
                self._offered.add(together)
                new.append(peak)
        return new
