import numpy as np
import pytest

from tests.posterior.support import FIRST, PAPER, PAPER_FIRST, PAPER_SECOND, SECOND, Case


def using(*predictors):
    return [(2, 1, {j: 0}) for j in predictors], 0


def test_a_component_with_zero_rho_counts_for_nothing(case):
    paper = Case(case.X, case.y, PAPER, covariates="age")
    idle_pair = ([(0, 1, {1: 0, 3: 0})], 0)
    posterior = paper.posterior([[PAPER_FIRST, PAPER_SECOND], [PAPER_FIRST, idle_pair]])
    assert list(posterior.inclusion_probabilities) == [0.75, 0.75, 0.25, 0, 0.75, 0]
    pairs = posterior.interactions(strength=False)
    assert list(pairs) == ["first", "second", "probability", "mc_error"]
    assert pairs.iloc[:, :3].values.tolist() == [
        ["a", "kind", 0.75],
        ["a", "c", 0.25],
        ["c", "kind", 0.25],
    ]
    counts = posterior.component_counts()
    assert list(counts["active"]) == [0.25, 0, 0.5, 0.25]
    assert list(counts["non_empty"]) == [0, 0.25, 0.5, 0.25]


def test_labels_and_slot_order_do_not_matter(case):
    relabelled = ([(0, 0, {}), (2, 0, {1: -1}), (3, 2, {4: -1, 0: 0})], 0)
    posterior = case.posterior([[FIRST, SECOND], [relabelled, relabelled]])
    top = posterior.structures(1)
    assert top.iloc[0, :2].tolist() == [(("a", "kind"), ("b",)), 0.75]
    components = posterior.components().set_index("predictors")["probability"].to_dict()
    assert components == {("b",): 1, ("a", "kind"): 0.75, ("a", "c", "kind"): 0.25, ("d",): 0.25}
    assert list(posterior.interactions())[:4] == ["first", "second", "probability", "strength"]


def test_selection_by_threshold_and_by_false_discovery_rate(case):
    draws = [using(*np.flatnonzero(np.array([10, 4, 9, 4]) > draw)) for draw in range(10)]
    posterior = case.posterior([draws])
    assert list(posterior.select()["predictor"]) == ["a", "c"]
    assert list(posterior.select(0.95)["predictor"]) == ["a"]
    np.testing.assert_allclose(posterior.select(fdr=0.4)["fdr"], [0, 0.05, 0.7 / 3, 1.3 / 4])
    assert list(posterior.select(fdr=0.05)["predictor"]) == ["a", "c"]
    assert list(posterior.select(fdr=0.25)["predictor"]) == ["a", "c"]  # b and d are tied
    with pytest.raises(ValueError, match="not both"):
        posterior.select(0.5, fdr=0.1)
    with pytest.raises(ValueError, match="fdr must be"):
        posterior.select(fdr=5)


def test_monte_carlo_error_follows_autocorrelation(case):
    def error(chains):
        draws = [[using(0) if on else using() for on in chain] for chain in chains]
        return case.posterior(draws).inclusion()["mc_error"][0]

    coins = np.random.default_rng(0).uniform(size=(4, 400)) < 0.5
    assert 0.5 < error(coins) / (0.5 / 40) < 2
    assert 0.5 < error(np.repeat(coins[:, :25], 16, axis=1)) / (0.5 / 10) < 2
    assert error([[True] * 20, [False] * 20]) == pytest.approx(0.5)


def test_correlated_predictors_share_their_probability(case):
    X = case.X.assign(c=-case.X["a"] + case.X["c"] / 1e4, d=2 * case.X["a"])
    posterior = Case(X, case.y, covariates="age").posterior(
        [[using(0, 1), using(2, 1), using(3), using(0, 2), using(1)]]
    )
    groups = posterior.groups()
    assert groups[["predictors", "probability", "best_alone"]].values.tolist() == [
        [("a", "c", "d"), 0.8, 0.4]
    ]
    assert list(posterior.groups(1.0)["predictors"]) == [("a", "d")]
    assert "a, c, d" in str(posterior.summary())


def test_tables_hold_plain_cells_even_when_nothing_is_selected(case, posterior):
    empty = case.posterior([[using()] * 2]).tables()
    assert empty["inclusion"].empty and list(empty["structures"]["structure"]) == ["{}"]
    for name, table in posterior.tables().items():
        assert list(table) == list(empty[name])
        assert all(np.isscalar(cell) for cell in table.to_numpy().ravel())
