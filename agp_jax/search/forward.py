"""A stochastic forward search for the predictors of one ARD component.

A predictor that acts only together with others gains little until they are in, and to first
order nothing. So each round scores additions exactly at a finite λ, and the search carries
doubtful predictors for a few rounds before it judges them at their full price.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from agp_jax.model.model import Model
from agp_jax.model.screening import entry_slopes, main_effect_scores, make_pool
from agp_jax.runtime.programs import compiled
from agp_jax.search import ard as ards
from agp_jax.search.ard import Ard, Optimum
from agp_jax.search.pair_scan import best_product, compile_scans
from agp_jax.search.shortlist import first_distinct, rank_all, top
from agp_jax.search.stepwise import forward_selection
from agp_jax.search.subsample import Subsample, bare, dense_term, scan_dense
from agp_jax.search.wave_scan import WaveScan

CAPACITY = 12  # predictors, which leaves room for doubtful ones beside a full component
# Candidates for the scans of pairs. A round scores up to as many exactly, each by a factorisation.
SCAN_WIDTH, FEWEST_SCORED = 1024, 128
_CLIMB_STEPS = 8  # Newton steps, within which added predictors show their worth
# Log units off a candidate each time it is tried in vain, so that lucky noise makes way, and
# the rounds after which that is forgotten, since weak true predictors suffer it too.
_TABU, _MEMORY = 0.5, 16
# Rounds are random, so even a fit that is good already waits for a second one without a gain.
_LEAST_PATIENCE, _PATIENCE_IF_GOOD = 4, 2
# Log units by which the dense term beats the null where the signal is plainly spread.
_CLEAR_DENSE_GAIN = 4.0
# Log units by which a sparse fit beats that term where a search with it would find no more.
_CLEAR_SPARSE_GAIN = 15.0
# Once the fit is this much likelier than the null, per row, the sampler can see what is missing.
_GOOD_FIT = 0.6
# The scan of waves costs several rounds, and most stalls end sooner by themselves.
_ROUNDS_BEFORE_WAVES = 3


class SearchEffort(NamedTuple):
    """How hard a warm start works. The strategy decides."""

    rows: int
    patience: float  # rounds without a gain before giving up
    peaks: int  # those of a scan of waves that are tried
    scored: int = SCAN_WIDTH  # candidates that a round scores exactly


class _Found(NamedTuple):
    optimum: Optimum
    merit: float  # the score, less the price of the predictors

    @property
    def members(self) -> np.ndarray:
        return self.optimum.ard.predictors[self.optimum.ard.mask]


def search(
    model: Model,
    data: Subsample,
    rng: np.random.Generator,
    effort: SearchEffort,
    rival: float = -np.inf,
) -> Optimum:
    """The best component found without the dense term and, if the data favour it, with.

    The term takes up part of every linear effect, and so can hide a far better sparse fit.
    `rival` is the score of any other dense term alone.
    """
    scales, log_priors = np.zeros((2, 1))
    if (term := dense_term(model)) is not None:
        scales, log_priors = np.asarray(term.grid), np.asarray(term.log_grid)
    scores = scan_dense(data, scales) + log_priors
    best = scores.argmax()
    if max(scores[best], rival) - scores[0] > _CLEAR_DENSE_GAIN:
        # A signal that only a long search finds would not show in a dense term.
        effort = effort._replace(patience=effort.patience / 8, peaks=0, scored=FEWEST_SCORED)
    searcher = _Search(bare(model), jax.device_put(data), rng, effort)
    sparse = searcher.run()
    if best == 0 or sparse.merit + log_priors[0] > scores[best] + _CLEAR_SPARSE_GAIN:
        return sparse.optimum
    dense = searcher.with_dense(sparse, np.log(scales[best]))
    log_odds = np.logaddexp.reduce(log_priors[1:]) - log_priors[0]
    return (dense if dense.merit + log_odds > sparse.merit else sparse).optimum


def full_price(model: Model) -> float:
    """About what the prior charges for a predictor, in log units."""
    return float(np.log(np.asarray(model.prior.n_selectable))) + 1


class _Search:
    def __init__(
        self, model: Model, data: Subsample, rng: np.random.Generator, effort: SearchEffort
    ) -> None:
        self.patience = max(_LEAST_PATIENCE, round(effort.patience))
        self.when_good = np.clip(round(effort.patience), _PATIENCE_IF_GOOD, _LEAST_PATIENCE)
        self.n_scored = effort.scored
        self.model, self.data, self.rng = model, data, rng
        self.log_weights = np.asarray(model.prior.log_predictor)
        # At or below the prior's price: the sampler drops a false predictor far more easily than
        # it finds a true one.
        self.price = full_price(model) * rng.uniform(0.8, 1)
        self.tabu = np.zeros(model.n_predictors)
        self.waves = WaveScan(model, data, rng, effort.peaks) if effort.peaks else None
        self.width = min(model.n_predictors, SCAN_WIDTH)

    def run(self) -> _Found:
        n_rows, slots = np.asarray(self.data.present).sum(), np.zeros(CAPACITY)
        empty = Ard(slots.astype(int), slots > 0, slots, np.float64(0.0), np.float64(-np.inf))
        null = best = here = self._settle(empty)
        compile_scans(self.model, self.data, self.width, null.optimum.solved)
        stalled = 0
        leads: list[_Found] = []
        for _ in range(2 * self.patience + CAPACITY // 2):
            if stalled and stalled % _MEMORY == 0:
                self.tabu[:] = 0
            wide = self._grow(here.optimum)
            strict = self._prune(wide)
            self.tabu[np.setdiff1d(wide.ard.predictors[wide.ard.mask], strict.members)] += _TABU
            if strict.merit > best.merit + 1:
                self.tabu[:] = 0
            stalled = 0 if strict.merit > best.merit + 1 else stalled + 1
            best = max(best, strict, key=lambda found: found.merit)
            good = best.optimum.score - null.optimum.score > _GOOD_FIT * n_rows
            if stalled >= (self.when_good if good else self.patience):
                break
            scans = stalled % _MEMORY == _ROUNDS_BEFORE_WAVES and not good
            if scans:
                leads = self._wave_leads(null, best, further=stalled > _MEMORY)
            if not stalled:
                here = strict
            elif leads and not good and (scans or self.rng.random() < 0.5):
                here = leads.pop()
            elif good or self.rng.random() < 0.5:
                here = self._shake(wide.ard, strict if self.rng.random() < 0.7 else best)
            else:
                here = self._forced_additions(best)
        # This comes last, since a search that began with it would stay near it.
        straight = self._straight_effects(null.optimum)
        if not set(straight) <= set(best.members):
            start = self._added(empty, [(j, 0.3) for j in straight])  # this λ gives lines
            found = self._prune(self._optimise(start, _CLIMB_STEPS))
            best = max(best, found, key=lambda found: found.merit)
        return best

    def with_dense(self, sparse: _Found, log_dense: float) -> _Found:
        """The better of a sparse fit and of none beside the dense term, grown while that pays."""
        ard = sparse.optimum.ard._replace(log_dense=np.float64(log_dense))
        starts = ard, ard._replace(mask=np.zeros(CAPACITY, bool))
        fits = (self._prune(self._optimise(start, _CLIMB_STEPS)) for start in starts)
        best = max(fits, key=lambda found: found.merit)
        # The term hid any product from the rounds before, and `_grow` looks for one only at times.
        for grow in (self._grow, self._with_product):
            while (grown := self._prune(grow(best.optimum))).merit > best.merit + 1:
                best = grown
        return best

    def _with_product(self, here: Optimum) -> Optimum:
        picks = self._product(here, self._candidates(here)[0])
        return self._optimise(self._added(here.ard, picks), _CLIMB_STEPS)

    def _product(self, here: Optimum, candidates: np.ndarray) -> list[tuple[int, float]]:
        pair = best_product(self.model, self.data, candidates, here.solved)
        return [(j, 1.0) for j in np.asarray(pair)]

    def _straight_effects(self, null: Optimum) -> list[int]:
        candidates, (y, covariance, *_) = self._candidates(null)[0], self.data.surface()
        x = np.asarray(self.model.rows.x)[candidates][:, np.asarray(self.data.rows)[: len(y)]]
        prices = self.price - self.log_weights[candidates]
        chosen = forward_selection(x.astype(float), y, covariance, prices, CAPACITY)
        return candidates[chosen].tolist()

    def _wave_leads(self, null: _Found, best: _Found, further: bool) -> list[_Found]:
        """Fits with the predictors of a wave added, to carry on from. The best comes last."""
        if self.waves is None:
            return []
        # The null is the base at times, in case the best fit is junk.
        base = (null if self.rng.random() < 1 / 3 else best).optimum
        ard, leads = base.ard._replace(log_rho=np.maximum(base.ard.log_rho, 0.5)), []
        for peak in self.waves.peaks(base, *self._candidates(base), further):
            start = self._added(ard, list(peak.items()))
            leads.append(self._priced(self._optimise(start, _CLIMB_STEPS)))
        return sorted(leads, key=lambda lead: lead.merit)

    def _forced_additions(self, here: _Found) -> _Found:
        """Add a few of the best main effects, one after another, whatever they are worth."""
        for _ in range(self.rng.integers(2, 5)):
            candidates, main = self._candidates(here.optimum)
            odds = np.where(
                np.isin(candidates, here.members), -np.inf, main + self.log_weights[candidates]
            )
            pick = candidates[(odds + 0.7 * self.rng.gumbel(size=len(odds))).argmax()]
            here = self._settle(self._added(here.optimum.ard, [(pick, 1.0)]))
        return here

    def _shake(self, wide: Ard, trusted: _Found) -> _Found:
        """Keep most of the trusted predictors and a few of the doubtful ones."""
        chances = np.where(np.isin(wide.predictors, trusted.members), 0.9, 0.3)
        return self._settle(wide._replace(mask=wide.mask & (self.rng.random(CAPACITY) < chances)))

    def _optimise(self, ard: Ard, n_steps: int) -> Optimum:
        return ards.optimise(self.model, self.data, ard, n_steps)

    def _settle(self, ard: Ard) -> _Found:
        return self._priced(self._optimise(ard, n_steps=5))  # it starts near its optimum

    def _priced(self, optimum: Optimum) -> _Found:
        members = optimum.ard.predictors[optimum.ard.mask]
        return _Found(
            optimum, float(optimum.score + (self.log_weights[members] - self.price).sum())
        )

    def _grow(self, here: Optimum) -> Optimum:
        """Add the best few candidates at once, and climb."""
        rng, ard = self.rng, here.ard
        members = ard.predictors[ard.mask]
        candidates, main = self._candidates(here)
        # With a missing predictor in, the fit can afford a larger ρ and shorter length scales.
        bold = rng.random()
        inverse_length = np.exp(rng.uniform(np.log(0.7), np.log(2.0)))
        probe = ard._replace(
            log_rho=np.maximum(ard.log_rho, 0.0) + 0.3 * bold,
            log_lambda=ard.log_lambda + bold * np.maximum(-ard.log_lambda, 0),
        )
        allowed = np.where(np.isin(candidates, members), -np.inf, self.log_weights[candidates])
        allowed -= self.tabu[candidates]
        wanted = np.isfinite(allowed) & (np.arange(self.width) < self.n_scored)
        exact = np.asarray(
            ards.scan_additions(self.model, self.data, probe, candidates, wanted, inverse_length)
        )
        noise = rng.gumbel(size=(2, len(candidates)))
        picks = [(j, inverse_length) for j in candidates[top(exact + allowed + 0.5 * noise[0], 2)]]
        picks += [
            (j, rng.choice([1.0, 1.0, 3.0]))
            for j in candidates[top(main + allowed + noise[1], int(rng.integers(1, 5)))]
        ]
        if rng.random() < 0.3:
            picks += self._product(here, candidates)
        return self._optimise(self._added(probe, picks), _CLIMB_STEPS)

    def _added(self, ard: Ard, picks: list[tuple[int, float]]) -> Ard:
        predictors, mask, log_lambda = (np.array(part) for part in ard[:3])
        for predictor, inverse_length in picks:
            usable = np.isfinite(self.log_weights[predictor]) and predictor not in predictors[mask]
            if usable and not mask.all():
                slot = mask.argmin()
                predictors[slot], mask[slot], log_lambda[slot] = (
                    predictor,
                    True,
                    np.log(inverse_length),
                )
        return ard._replace(predictors=predictors, mask=mask, log_lambda=log_lambda)

    def _candidates(self, here: Optimum) -> tuple[np.ndarray, np.ndarray]:
        """The best predictors by two rankings in turn, and their main effects' scores."""
        main, growth = rank_all(
            lambda block: _rank(self.model, self.data, block, here.solved, here.sensitivity),
            self.model.n_predictors,
            self.width,
        )
        ranked = np.column_stack(
            [top(main + self.log_weights, self.width), top(growth, self.width)]
        )
        candidates = first_distinct([ranked.ravel()], self.width)
        return candidates, main[candidates]

    def _prune(self, optimum: Optimum) -> _Found:
        """Drop predictors while that raises the merit."""
        found = self._priced(optimum)
        while (ard := found.optimum.ard).mask.any():
            worth = np.where(
                ard.mask, found.optimum.losses + self.log_weights[ard.predictors], np.inf
            )
            # A loss is measured at fixed scales, so it overstates what a refit would lose.
            if worth.min() > 2 * self.price:
                break
            dropped = (worth < 0.3 * self.price) | (np.arange(CAPACITY) == worth.argmin())
            fewer = self._settle(ard._replace(mask=ard.mask & ~dropped))
            if fewer.merit < found.merit:
                break
            found = fewer
        return found


@compiled
def _rank(model: Model, data: Subsample, block: Array, solved: Array, sensitivity: Array) -> Array:
    pool = make_pool(model, block, data.rows)
    scores = jnp.stack([main_effect_scores(pool, solved), entry_slopes(pool.linear, sensitivity)])
    return jnp.where(pool.usable, scores, -jnp.inf)
