"""The model is settled before sampling, whatever samples it."""

import jax
import numpy as np
import pytest

import agp_jax as agp
from agp_jax import sampling
from tests.estimator.support import STEP


class Specified(BaseException):
    pass


def model_of(monkeypatch, X, y, **options):
    def stop(model, *_, **__):
        raise Specified(model)

    monkeypatch.setattr(sampling, "sample", stop)
    with pytest.raises(Specified) as caught:
        agp.AGPRegressor(**options).fit(X, y)
    return caught.value.args[0]


@pytest.mark.parametrize("has_zeros", [False, True])
@pytest.mark.parametrize("sampler", ["dmtm", "paper", STEP], ids=["dmtm", "paper", "custom"])
def test_every_sampler_gets_the_same_model(sampler, has_zeros, monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.random((60, 30))
    y = np.exp(3 * X[:, 0] + 0.3 * rng.normal(size=60)) * (rng.random(60) > 0.4 * has_zeros)
    default, other = (model_of(monkeypatch, X, y, sampler=each) for each in ("default", sampler))
    assert default.term("nonlinear").learnt is not None
    assert np.corrcoef(default.y, y)[0, 1] < 0.98  # it is transformed
    jax.tree.map(np.testing.assert_array_equal, default, other)


def test_a_subset_and_all_rows_get_the_same_transform_and_scales(monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.random((560, 25))
    y = np.exp(3 * X[:, 0] + 0.3 * rng.normal(size=560))
    some, every = (model_of(monkeypatch, X, y, rank=rank) for rank in ("auto", 20))
    assert (some.n_rows, every.n_rows) == (255, 560) and np.isin(some.y, every.y).all()
    jax.tree.map(
        np.testing.assert_array_equal, *(m.term("nonlinear").learnt for m in (some, every))
    )
