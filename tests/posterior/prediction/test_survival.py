import numpy as np
import pytest
from matplotlib.figure import Figure

from agp_jax.posterior.prediction.survival import FollowUp
from tests.fixtures.make_format_2 import format_2_data
from tests.posterior.test_saved_fits import saved

X, Y = format_2_data()[:2]
TIMES, EVENT = np.exp(Y).clip(upper=12), np.exp(Y) < 12


@pytest.fixture
def estimator():
    return saved("format-2-survival")[0]


def test_the_brier_score_weights_rows_by_their_chance_of_being_followed():
    # One of the three rows at risk at time 2 is lost, so each later row stands for 1.5.
    follow_up = FollowUp(np.array([1.0, 2, 3, 4]), np.array([True, False, True, True]))
    found = follow_up.brier_scores(np.array([[0.2], [0.5], [0.4], [0.9]]), np.array([3.5]))
    assert found == pytest.approx([(0.2**2 + 1.5 * 0.4**2 + 1.5 * 0.1**2) / 4])


def test_the_score_does_not_jump_on_the_day_that_follow_up_ends(estimator):
    scores = estimator.posterior_.brier_score(X, TIMES, EVENT, times=[11.999, 12])
    expected = np.mean((estimator.predict_survival(X, [12])[:, 0] - ~EVENT) ** 2)
    assert scores["brier"].tolist() == pytest.approx([expected] * 2, rel=1e-3)
    assert scores["without_predictors"].tolist() == pytest.approx([EVENT.var(ddof=0)] * 2)


def test_before_any_censoring_it_is_the_mean_squared_error(estimator):
    table = estimator.posterior_.brier_score(X, TIMES, EVENT, times=[5.0])
    expected = np.mean((estimator.predict_survival(X, [5.0])[:, 0] - (TIMES > 5)) ** 2)
    assert table["brier"][0] == pytest.approx(expected)
    assert table["without_predictors"][0] == pytest.approx((TIMES > 5).var(ddof=0))
    assert "leave-one-out" in estimator.posterior_.brier_score()["rows"][0]


def test_plots_show_the_chances_and_the_censored_rows(estimator):
    plot, times = estimator.posterior_.plot, [1.0, 4.0, 9.0]
    curves, scatter, groups = Figure().subplots(3)
    plot.survival(X[:2], times, ax=curves)
    chances = [line.get_ydata() for line in curves.lines]
    np.testing.assert_allclose(chances, estimator.predict_survival(X[:2], times))
    assert len(curves.collections) == 2
    plot.predictions(X, TIMES, EVENT, ax=scatter)
    assert len(scatter.collections[-1].get_offsets()) == (~EVENT).sum()
    plot.calibration(X, TIMES, EVENT, time=5, ax=groups)
    assert np.average(groups.lines[1].get_ydata(), weights=[23, 22]) == pytest.approx(
        (TIMES > 5).mean()
    )


def test_a_score_with_no_meaning_is_refused(estimator, posterior):
    for answer in (posterior.brier_score, posterior.plot.survival, posterior.plot.calibration):
        with pytest.raises(ValueError, match="needs times to an event, and this fit is a regr"):
            answer()
    with pytest.raises(ValueError, match="Give event too"):
        estimator.posterior_.brier_score(X, TIMES)
    with pytest.raises(ValueError, match="No row was followed beyond 12"):
        estimator.posterior_.brier_score(times=20)
