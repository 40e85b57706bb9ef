"""`rank="auto"` gives up low rank where it would blur the fit. The switch is lowered to 50 rows."""

import numpy as np
import pytest

import agp_jax as agp
from agp_jax.fitting import rank
from agp_jax.sampling import strategy

SHORT = {"n_chains": 2, "n_warmup": 5, "n_draws": 10, "progress": False}
LOW = 24

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _few_rows_are_many(monkeypatch):
    monkeypatch.setattr(strategy, "_MOST_DENSE_ROWS", 50)
    monkeypatch.setattr(strategy, "default_rank", lambda _: LOW)


def table(is_smooth):
    rng = np.random.default_rng(0)
    X = rng.random((80, 8))
    f = 3 * X[:, 0] if is_smooth else np.sin(9 * X[:, 0]) * (1 + X[:, 1]) + np.cos(9 * X[:, 1])
    return X, f + (0.3 if is_smooth else 0.03) * rng.normal(size=80)


def fitted_rank(estimator, folder):
    estimator.save(folder / "fit.agp")
    return agp.load(folder / "fit.agp").rank


@pytest.mark.parametrize(("is_smooth", "expected"), [(True, LOW), (False, None)])
def test_the_data_choose_and_a_checkpoint_keeps_the_choice(is_smooth, expected, tmp_path):
    X, y = table(is_smooth)
    arguments = SHORT | {"checkpoint": tmp_path / "run.agp"}
    first = agp.AGPRegressor(**arguments).fit(X, y)
    assert fitted_rank(first, tmp_path) == expected
    assert not any("too low" in each for each in first.posterior_.diagnostics().problems)

    resumed = agp.AGPRegressor(**arguments | {"n_draws": 15}).fit(X, y)
    whole = agp.AGPRegressor(**SHORT | {"n_draws": 15, "rank": expected}).fit(X, y)
    np.testing.assert_array_equal(resumed.predict(X), whole.predict(X))
    with pytest.raises(ValueError, match="rank"):
        agp.AGPRegressor(**arguments, rank=LOW + 1).fit(X, y)


@pytest.mark.parametrize("obstacle", ["asked for", "rows", "memory"])
def test_low_rank_that_has_to_stay_is_reported(obstacle, monkeypatch, tmp_path):
    def refuse(*_, **__):
        raise MemoryError

    if obstacle == "rows":
        monkeypatch.setattr(strategy, "_MOST_EXACT_ROWS", 79)
    if obstacle == "memory":
        monkeypatch.setattr(rank, "check_room", refuse)
    estimator = agp.AGPRegressor(**SHORT, rank="paper" if obstacle == "asked for" else "auto")
    estimator.fit(*table(is_smooth=False))
    assert fitted_rank(estimator, tmp_path) == LOW
    assert any("too low" in each for each in estimator.posterior_.diagnostics().problems)
