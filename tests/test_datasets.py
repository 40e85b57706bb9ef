import tracemalloc
from itertools import combinations

import numpy as np
import pytest

from agp_jax import datasets

# The paper's table, with predictors counted from 1.
FORMULAS = {
    "friedman": lambda x1, x2, x3, x4, x5, x6, x7, *_: (
        10 * np.sin(np.pi * x1 * x2)
        + 10 * np.cos(np.pi * (x3 * x4 + x5))
        + 20 * (x6 - 0.5) ** 2
        + 10 * x7
    ),
    "confounded": lambda x1, x2, x3, x4, x5, *_: (
        10 * np.cos(np.pi * (x1 + x2 + x3)) + 10 * np.sin(np.pi * (x2 + x4)) + 10 * x5 * (x1 + x2)
    ),
    "linear": lambda *x: np.dot([5] * 5 + [2] * 5, x[:10]),
    "single": lambda x1, x2, *_: 10 * np.cos(np.pi * (x1 + 5 * x2)),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_data_follow_the_papers_formula(name):
    data = getattr(datasets, name)(2000, 12, noise=0.5)
    np.testing.assert_allclose(data.f, FORMULAS[name](*data.X.T), atol=1e-12)
    assert np.std(data.y - data.f) == pytest.approx(0.5, rel=0.05)
    assert data.X.shape == (2000, 12)
    assert 0 <= data.X.min() < 0.01 and 0.99 < data.X.max() < 1


@pytest.mark.parametrize("name", FORMULAS)
def test_stated_truth_matches_finite_differences(name):
    data = getattr(datasets, name)(20, 12)

    def moved(*columns):
        return FORMULAS[name](*(data.X + 0.1 * np.isin(range(12), columns)).T)

    predictors = [j for j in range(12) if not np.allclose(moved(j), moved())]
    pairs = [
        (i, j)
        for i, j in combinations(range(12), 2)
        if not np.allclose(moved(i, j) + moved(), moved(i) + moved(j))
    ]
    assert data.predictors == tuple(predictors)
    assert data.pairs == tuple(pairs)


def test_the_seed_decides_the_data():
    first, again, other = (datasets.friedman(10, 8, seed=seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first.y, again.y)
    assert not np.allclose(first.y, other.y)


def test_float32_is_drawn_without_a_float64_copy():
    tracemalloc.start()
    try:
        data = datasets.friedman(200, 20_000, dtype=np.float32)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert data.X.dtype == data.y.dtype == data.f.dtype == np.float32
    assert peak < 1.2 * data.X.nbytes


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"p": 6}, "at least 7, got p=6"),
        ({"p": 1e3}, "p must be an integer"),
        ({"n": 0}, "got n=0"),
        ({"noise": -1.0}, "got noise=-1.0"),
        ({"noise": np.nan}, "got noise=nan"),
        ({"dtype": np.int32}, "got dtype=int32"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        datasets.friedman(**arguments)
