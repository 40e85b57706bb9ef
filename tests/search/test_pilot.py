"""What a pilot fit learns. Nothing here compiles."""

import numpy as np
import pandas as pd
import pytest

import agp_jax as agp
from agp_jax.fitting import choices
from agp_jax.model import build_model
from agp_jax.posterior.outcomes.transforms import TRANSFORMS
from agp_jax.runtime.threads import blas_threads
from agp_jax.search.pilot import Pilot


@pytest.fixture(autouse=True)
def _as_in_a_fit(x64):
    with blas_threads(100, 1):
        yield


def pilot_of(x, y, **options):
    y = (y - y.mean()) / y.std()
    pilot = Pilot(build_model(x, y, **options), 1.0)
    return pilot, pilot.fit(y)


def test_the_term_leans_on_what_matters_and_on_nothing_else():
    rng = np.random.default_rng(2)
    x = rng.random((120, 30))
    pilot, fitted = pilot_of(x, np.sin(5 * x[:, 3]) * (1 + x[:, 7]) + 2 * x[:, 7])
    scales = pilot.scales(fitted, is_narrow=False)
    assert (
        set(np.argsort(-scales.gains)[:2])
        == set(np.flatnonzero(scales.inclusion_evidence > 0.5))
        == {3, 7}
    )

    pilot, fitted = pilot_of(x, rng.normal(size=120))
    assert pilot.scales(fitted, is_narrow=False).inclusion_evidence.max() < 0.5


def test_learnt_gains_cost_a_strong_term_all_and_a_weak_one_a_share():
    x = np.random.default_rng(2).random((40, 30))
    pilot, fitted = pilot_of(x, x[:, 0])
    scales = pilot.scales(fitted, is_narrow=False)
    free, paying = (
        build_model(x, x[:, 0], scales=scales._replace(cost=cost)).term("nonlinear").log_grid
        for cost in (0.0, 10.0)
    )
    paid = (free - free[0]) - (paying - paying[0])
    assert (paid[1], paid[-1]) == pytest.approx((2, 10), abs=0.01)


@pytest.mark.parametrize("is_uneven", [True, False])
def test_a_narrow_table_learns_scales_only_for_levels_that_differ(is_uneven):
    rng = np.random.default_rng(3)
    x, level = rng.random((150, 4)), rng.integers(5, size=150)
    x[:, 0] = level
    y = np.sin(6 * x[:, 1]) * np.where((level == 4) & is_uneven, -1, 1) + x[:, 2] + level / 3
    pilot, fitted = pilot_of(x, y + 0.1 * rng.normal(size=150), levels=[5, 0, 0, 0])
    scales = pilot.scales(fitted, is_narrow=True)
    if is_uneven:
        assert scales.remoteness[0, 4] > 3 * scales.remoteness[0, :4].max()
    else:
        assert scales is None


class Piloted(BaseException):
    pass


@pytest.fixture
def choice_of(monkeypatch):
    """What the pilot of a fit decides. The fit goes no further."""

    def choose(*arguments):
        raise Piloted(real(*arguments))

    def choice_of(estimator, *data, **options):
        with pytest.raises(Piloted) as caught:
            estimator.fit(*data, **options)
        return caught.value.args[0]

    real = choices.choose
    monkeypatch.setattr(choices, "choose", choose)
    return choice_of


@pytest.mark.parametrize(
    ("response", "transform"),
    [
        (lambda x, e: x[0] * np.exp(x[1] + 0.2 * e), "log"),
        (lambda x, e: 2 + 2 * x[0] + x[1] + 0.4 * e, None),
        (lambda x, e: (5 + 2 * x[1] + 0.5 * e) * np.where(np.arange(60), 1, 10), None),
    ],
    ids=["multiplied noise", "a straight effect of a skewed column", "a wrong value"],
)
@pytest.mark.slow
def test_far_values_call_for_a_transform_only_if_the_noise_made_them(
    response, transform, choice_of
):
    found = []
    for rng in map(np.random.default_rng, range(60)):
        x = np.vstack([rng.lognormal(size=60), rng.random((9, 60))])
        place = choice_of(agp.AGPRegressor(), x.T, response(x, rng.normal(size=60))).place
        found.append([None, *TRANSFORMS][place])
    assert found.count(transform) >= 0.85 * len(found)


_RNG = np.random.default_rng(4)
_X, _Y = _RNG.random((40, 30)), np.exp(_RNG.normal(size=40))
_LABELS = pd.DataFrame(_RNG.integers(35, size=(40, 5))).astype(str).add_prefix("c")


@pytest.mark.filterwarnings("ignore::agp_jax.DataWarning", "error::RuntimeWarning")
@pytest.mark.parametrize(
    ("estimator", "X", "y", "options"),
    [
        (agp.AGPRegressor(), _X, 0 * _Y, {}),
        (agp.AGPRegressor(), _X[:, :1], _X[:, 0], {}),
        (agp.AGPRegressor(), "level " + _LABELS, _Y, {}),
        (agp.AGPRegressor(rank=8, dtype="float32"), _X, _Y, {}),
        (agp.AGPRegressor(), _X, _Y, {"sample_weight": np.geomspace(1e-15, 1, 40)}),
        (agp.AGPClassifier(), _X, np.arange(40) < 1, {}),
        (agp.AGPCountRegressor(), _X, np.arange(40) // 39, {"exposure": _Y}),
    ],
)
def test_a_degenerate_table_is_piloted_and_nothing_is_made_of_it(
    estimator, X, y, options, choice_of
):
    scales = choice_of(estimator, X, y, **options).scales
    assert scales is None or (
        np.isfinite(scales.gains).all() and scales.inclusion_evidence.max() < 0.5
    )


def test_predictors_that_vary_only_in_other_rows_leave_a_level():
    pilot, fitted = pilot_of(np.zeros((40, 2)), _Y)
    assert pilot.scales(fitted, is_narrow=True) is None
    assert fitted.mode.at.unit == pytest.approx(fitted.surface.y[fitted.is_inlier].var(), rel=0.1)
