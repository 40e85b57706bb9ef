import dataclasses

import numpy as np
import pytest

from agp_jax.model import LowRankLikelihood
from tests.posterior.support import FIRST, RICH, SECOND, Case, mixed_table


@pytest.fixture(scope="module")
def good(case):
    return case.run([[FIRST] * 100] * 4)


def with_scores(run, scores):
    return dataclasses.replace(run, draws=run.draws._replace(log_likelihood=scores))


def only_problem(case, run):
    (problem,) = case.posterior(run).diagnostics().problems
    return problem


def test_a_good_run_has_no_problem(case, good):
    posterior = case.posterior(good, notes=["Read as categories: 'kind'."], approximate=True)
    diagnostics, text = posterior.diagnostics(), str(posterior.summary())
    assert diagnostics.problems == ()
    assert diagnostics.converged
    assert diagnostics.moves.loc["walk", "acceptance"] == 0.25
    for phrase in ("No problem", "No chain was restarted", "approximate", "Read as categories"):
        assert phrase in text
    assert (
        f"noise sd is {np.median(good.draws.noise_variance**0.5) * case.response.scale:.3g}" in text
    )


def test_the_strategy_is_shown_if_it_is_known(case, good):
    class Strategy:
        has_slow_float64 = False

        def describe(self):
            return {"likelihood": "exact", "search": "none"}

    diagnostics = case.posterior(good, strategy=Strategy()).diagnostics()
    assert diagnostics.strategy == {"likelihood": "exact", "search": "none"}
    assert "Strategy\n  likelihood: exact\n  search: none" in str(diagnostics)
    unknown = case.posterior(good).diagnostics()
    assert unknown.strategy == {} and "Strategy" not in str(unknown)


def test_the_log_likelihood_is_shown_and_does_not_decide(case, good):
    run = with_scores(good, good.draws.log_likelihood + np.array([[0], [0], [0], [-4]]))
    diagnostics = case.posterior(run).diagnostics()
    assert diagnostics.convergence.loc["log_marginal_likelihood", "r_hat"] > 1.3
    assert diagnostics.converged


def test_chains_with_different_noise(case, good):
    noise = good.draws.noise_variance * np.array([[1], [1], [1], [3]])
    run = dataclasses.replace(good, draws=good.draws._replace(noise_variance=noise))
    assert "the noise sd by about 14%" in only_problem(case, run)
    assert "rely on the predictions and the choice of predictors" in only_problem(case, run)
    assert "Do not rely" in str(case.posterior(run).summary())


@pytest.mark.parametrize("drifts", [False, True])
def test_the_same_predictors_with_other_predictions(case, drifts):
    stiff = ([(0, 0, {0: 0, 4: 0}), (0, 0, {1: 0})], 0)
    chains = [[FIRST] * 50 + [stiff] * 50] * 2 if drifts else [[FIRST] * 100, [stiff] * 100]
    assert "moves predictions by about" in only_problem(case, case.run(chains))


def test_chains_that_select_different_predictors(case):
    other = ([(3, 2, {0: 0, 4: -1}), (2, 0, {3: -1})], 0)
    run = case.run([[FIRST] * 100] * 3 + [[other] * 100])
    problem = only_problem(case, run)
    assert "probability of 'b', 'd' by up to 0.25 (1.00 between chains)" in problem
    assert "correlated" not in problem
    disagreement = case.posterior(run).diagnostics().disagreement
    assert disagreement.iloc[0].tolist() == ["b", 1, 1, 1, 1, 0]


@pytest.mark.parametrize(("n_chains", "n_draws"), [(1, 1), (4, 3), (1, 9), (2, 8), (1, 201)])
def test_short_and_single_chains(case, n_chains, n_draws, capsys, caplog):
    posterior = case.posterior([[FIRST] * n_draws] * n_chains)
    assert ("sample_more" in "".join(posterior.diagnostics().problems)) == (n_draws < 8)
    assert posterior.diagnostics().converged == (n_draws >= 8)
    assert ("One chain" in str(posterior.summary())) == (n_chains == 1)
    assert not capsys.readouterr().err and not caplog.records


def test_restarts_are_stated_and_a_lone_finder_is_a_problem(case, good):
    deficits = np.array([0, 40.0, 3, 60])
    two = dataclasses.replace(good, restarted_from=np.array([-1, 0, -1, 0]), deficits=deficits)
    diagnostics = case.posterior(two).diagnostics()
    assert not diagnostics.problems
    assert "2 of 4 chains were restarted" in diagnostics.notes[0] and "60" in diagnostics.notes[0]
    three = dataclasses.replace(two, restarted_from=np.array([-1, 0, 0, 0]))
    assert "Only one of 4 chains" in only_problem(case, three)
    far_ahead = case.posterior(dataclasses.replace(three, deficits=np.array([0, 40.0, 35, 60])))
    assert not far_ahead.diagnostics().problems
    assert "Only one of 4 chains" in far_ahead.diagnostics().notes[1]


def test_a_run_that_began_afresh_advises_another_seed(case, good):
    notes = case.posterior(dataclasses.replace(good, warmup_start=5)).diagnostics().notes
    assert "5 iterations were dropped" in notes[0] and "another seed" in notes[0]
    assert not any("another seed" in note for note in case.posterior(good).diagnostics().notes)


def test_interruptions_failures_and_caps(case, good):
    assert "after 100 of 400" in only_problem(case, dataclasses.replace(good, n_draws=400))
    rare, common = (
        dataclasses.replace(good, moves={"walk": np.tile([1000, 0, failed, 1000], (4, 1))})
        for failed in (1, 100)
    )
    assert "4 of 4,000 matrix factorisations failed" in case.posterior(rare).diagnostics().notes[-1]
    assert "400 of 4,000" in only_problem(case, common)
    full = ([(1, 1, {0: 0, 1: 0, 2: 0, 3: 0}), *((1, 1, {j: 0}) for j in range(3))], 0)
    run = case.run([[full] * 100] * 4)
    assert "more components (`max_components`)" in only_problem(case, run)
    assert "largest size" in case.posterior(run).diagnostics().notes[-1]


@pytest.mark.parametrize("rank", [5, 40])
def test_low_rank_is_stated_and_too_low_a_rank_is_a_problem(case, rank):
    options = {"likelihood": LowRankLikelihood(rank=rank)}
    case = Case(case.X, case.y, RICH, covariates="age", weights=case.weights, options=options)
    posterior = case.posterior([[FIRST] * 100] * 4)
    assert f"low-rank likelihood of rank {rank}" in " ".join(posterior.diagnostics().notes)
    assert ("is too low" in " ".join(posterior.diagnostics().problems)) == (rank == 5)


def test_the_linear_term_is_told_from_noise():
    rng = np.random.default_rng(0)
    noise, factor = rng.normal(size=(40, 1000)), rng.normal(size=40)

    def summary(X, y, linear):
        return " ".join(str(Case(X, y).posterior([[([], linear)]]).summary()).split())

    spread = summary(noise + factor[:, None], factor, 2)
    assert "only part of the story" in spread and "Most important predictors" in spread
    assert "variance: dense linear term" in spread and "Every chain can miss" not in spread
    imitating = summary(noise, factor, 2)
    assert "only part of the story" not in imitating and "stand in for noise" in imitating
    empty = summary(noise + factor[:, None], factor, 0)
    assert "linear term" not in empty and "Every chain can miss" in empty


def test_the_summary_opens_with_the_leave_one_out_error(case, posterior):
    errors = posterior.leave_one_out().eval("(observed - predicted) ** 2")
    opening = " ".join(str(posterior.summary()).split("\n\n")[0].split())
    r_squared = 1 - errors.mean() / case.y.var(ddof=0)
    assert f"RMSE of {errors.mean() ** 0.5:.3g} (R² {r_squared:.2f})" in opening


def test_names_are_escaped(case):
    X = case.X.rename(columns={"a": "<script>&", "b": "two\nlines\x1b[2J"})
    posterior = Case(X, case.y.rename("<b>"), covariates="age").posterior([[FIRST]], notes=["<i>"])
    page = posterior._repr_html_() + posterior.diagnostics()._repr_html_()
    assert "&lt;script&gt;&amp;" in page
    assert not any(tag in page for tag in ("<script>", "<b>", "<i>"))
    assert "two lines [2J" in str(posterior.summary())


def test_export_to_arviz(case):
    data = case.posterior([[FIRST, FIRST, SECOND] * 4] * 2).to_arviz()
    assert data.posterior["noise_sd"].shape == data.sample_stats["lp"].shape == (2, 12)
    assert float(data.posterior["included"].sel(predictor="d").mean()) == pytest.approx(1 / 3)
    assert list(data.posterior["n_predictors"].values[0, :3]) == [3, 3, 5]


def test_an_unsettled_choice_between_near_copies_is_called_just_that():
    X, y = mixed_table(40, 0)
    case = Case(X.assign(d=X["b"] + 0.01 * X["d"]), y)
    first, second = ([([(3, 2, {0: 0, 4: -1}), (2, 0, {j: 0})], 0)] * 100 for j in (1, 3))
    problem = only_problem(case, case.run([first, first, second, second]))
    assert problem.startswith("The predictions have settled. Only the choice among correlated")
    assert "'b', 'd'" in problem
    neither = [([(3, 2, {0: 0, 4: -1})], 0)] * 100
    assert "correlated" not in only_problem(case, case.run([first, second, neither, neither]))
