import itertools

import numpy as np
import pandas as pd
import pytest

from tests.posterior.support import Case


@pytest.fixture(scope="module")
def blocks():
    """Two blocks of three near copies, which also resemble each other, and two loners."""
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(40, 2)) + 2 * rng.normal(size=(40, 1))
    X = np.c_[np.repeat(factors, 3, 1) * [1, -1, 1, 1, 1, 1], rng.normal(size=(40, 2))]
    X = pd.DataFrame(X + 0.2 * rng.normal(size=X.shape), columns=list("abcdefgh"))
    return Case(X, X["a"] + X["d"])


def posterior_of(case, supports):
    draws = [([(2, 1, {"abcdefgh".index(name): 0}) for name in each], 0) for each in supports]
    return case.posterior([draws])


def test_each_effect_gets_its_own_stand_ins(blocks):
    supports = itertools.product("a" * 9 + "b" * 8 + "c" * 3, "d" * 10 + "e" * 9 + "f", "g")
    posterior = posterior_of(blocks, supports)
    table = posterior.credible_sets()
    assert table["predictors"].tolist() == [("g",), ("d", "e"), ("a", "b", "c")]
    np.testing.assert_allclose(table["probability"], [1, 0.95, 1])
    least = [blocks.X[list(names)].corr().abs().min(axis=None) for names in table["predictors"]]
    np.testing.assert_allclose(table["least_correlation"], least)
    assert posterior.credible_sets(0.8)["predictors"].tolist() == [("g",), ("d", "e"), ("a", "b")]
    text = " ".join(str(posterior.summary()).split())
    assert "At least one of a, b, c (probability 1.00" in text and "one of g" not in text
    assert "Correlated groups" not in text


def test_diffuse_and_doubtful_effects_get_no_set(blocks):
    unrelated = posterior_of(blocks, ["g", "h"])
    assert unrelated.credible_sets().empty
    assert unrelated.credible_sets(min_correlation=0)["predictors"].tolist() == [("g", "h")]
    assert posterior_of(blocks, ["a", "b", "c", ""]).credible_sets().empty
    nothing = posterior_of(blocks, [""]).credible_sets()
    assert nothing.empty and list(nothing) == ["predictors", "probability", "least_correlation"]
    with pytest.raises(ValueError, match="min_correlation"):
        unrelated.credible_sets(min_correlation=2)


def test_a_group_counts_a_draw_once(blocks):
    posterior = posterior_of(blocks, ["ab", "a", "g", "b"])
    assert posterior.group_probability(["a", "b"]) == 0.75
    assert posterior.group_probability("g") == 0.25
