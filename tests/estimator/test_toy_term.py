"""A term that is defined in this one file is fitted, predicts, has an effect and is saved."""

import dataclasses

import jax
import numpy as np
import pytest

import agp_jax as agp
from agp_jax.model import terms
from agp_jax.model.terms.base import off_or_on
from tests.estimator.support import N_ROWS, assert_same_draws, problem, regressor, rmse

CYCLES = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Season(terms.ScaledTerm):
    """A wave of any phase, with three cycles over the range of the second predictor."""

    name = label = "season"
    scale_field = "season_index"
    has_fixed_shapes = is_dense = True

    @classmethod
    def build(cls, given):
        grid = np.append(0.0, np.geomspace(0.5, 32, 13))
        return cls(grid, off_or_on(grid, log_odds_on=0.0, decay=1.0))

    def features(self, x, x_train):
        angles = 2 * np.pi * CYCLES * x[1]
        return np.stack([np.cos(angles), np.sin(angles)])

    def shape(self, model, point, piece, pairs):
        return pairs.inner(lambda rows: rows.features[self.name])


@pytest.fixture
def with_season():
    terms.TERMS.append(Season)
    yield
    if Season in terms.TERMS:
        terms.TERMS.remove(Season)


def wave(b):
    return 2 * np.sin(2 * np.pi * CYCLES * b + 1)


@pytest.mark.brief
@pytest.mark.slow
def test_a_new_term_needs_no_other_change(with_season, tmp_path):
    (X, y), (new, signal) = problem(), problem(seed=1, n=200, noise=0)
    X["b"] = np.linspace(0, 1, N_ROWS)
    fit = regressor().fit(X, y + wave(X["b"]))

    assert (fit.posterior_.run.draws.extras.added["season_index"] > 0).all()
    assert np.ptp(fit.posterior_.run.draws.extras.added["season_index"]) > 0
    assert fit.inclusion_probabilities_[1] < 0.5  # no component has to imitate the wave
    assert rmse(fit.predict(new), signal + wave(new["b"])) < 0.2
    effect = fit.posterior_.effect("b")["effect"]
    assert rmse(effect, wave(effect.index) - wave(X["b"]).mean()) < 0.15
    assert "season" in str(fit.posterior_.summary()).lower()

    fit.save(tmp_path / "fit.agp")
    loaded = agp.load(tmp_path / "fit.agp")
    assert_same_draws(loaded, fit)
    np.testing.assert_array_equal(loaded.predict_interval(new), fit.predict_interval(new))
    loaded.set_params(sampler=fit.sampler, progress=False)
    assert_same_draws(loaded.sample_more(5), fit.sample_more(5))

    terms.TERMS.remove(Season)
    with pytest.raises(ValueError, match=r"term that is not installed.*season_index"):
        agp.load(tmp_path / "fit.agp")
