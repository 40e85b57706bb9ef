"""A user's program, written against the manual of commit 32c5fca. Never edit it to make it pass.

It asserts only what that manual promised: names, arguments, shapes and meanings, and no draw or
default that a better model may change. It writes files in the working folder.
"""

import contextlib
import io
import pickle
import runpy
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.feature_selection import SelectFromModel
from sklearn.pipeline import make_pipeline

import agp_jax as agp
from agp_jax import datasets, sampling, steps
from agp_jax.model import (
    DenseLikelihood,
    LowRankLikelihood,
    Model,
    State,
    Structure,
    build_model,
    initial_state,
    log_likelihood,
    log_prior,
)

N, P, K = 43, 5, 3
CHAINS, DRAWS = 2, 30


def fresh_lambda(key, state, model):
    """The example of docs/steps.md."""
    component_key, index_key, accept_key = jax.random.split(key, 3)
    old = state.structure
    component = jax.random.randint(component_key, (), 0, len(old.lambda_index))
    index = jax.random.randint(index_key, (), 0, len(model.prior.lambdas))
    new = old._replace(lambda_index=old.lambda_index.at[component].set(index))
    proposed = state._replace(structure=new)
    gain = sum(f(proposed, model) - f(state, model) for f in (log_likelihood, log_prior))
    accepted = jnp.log(jax.random.uniform(accept_key)) < gain  # False if gain is NaN
    return jax.lax.cond(accepted, lambda: proposed, lambda: state), {"accepted": accepted}


def rebuilt(structure):
    return Structure(
        structure.predictors,
        structure.mask,
        structure.offsets,
        structure.rho_index,
        structure.lambda_index,
        structure.linear_index,
    )


def stay(key, state, model):
    """Goes nowhere, but reads the model at the user's size and builds a structure by hand."""
    assert (model.n_rows, model.n_predictors, model.y.shape) == (N, P, (N,))
    assert state.latent.shape == (N,) if model.binary else state.latent is None
    zero = jnp.zeros((), jnp.int32)
    info = steps.MoveInfo(proposed=zero + 1, accepted=zero, failed=zero, factorisations=zero)
    return state._replace(structure=rebuilt(state.structure)), info


STEP: steps.Step = steps.sequence(
    fresh_lambda, steps.interleave(steps.birth_death(), steps.scale_walk(), times=10), stay
)


def has(table, *columns):
    return set(columns) <= set(table.columns)


@contextlib.contextmanager
def raises(kind):
    try:
        yield
    except kind:
        return
    raise AssertionError(f"No {kind.__name__} was raised.")


def simulations():
    for simulate, n_used in (
        (datasets.friedman, 7),
        (datasets.confounded, 5),
        (datasets.linear, 10),
        (datasets.single, 2),
    ):
        data = simulate(n=20, p=12, noise=0.0, seed=3, dtype=np.float32)
        assert isinstance(data, datasets.Simulation)
        assert data.X.shape == (20, 12) and data.X.dtype == np.float32
        np.testing.assert_array_equal(data.y, data.f)
        assert data.predictors == tuple(range(n_used))
        assert all(i < j < n_used for i, j in data.pairs)


def priors():
    settings = dict(  # noqa: C408
        rho_grid=(0.5, 2.0, 8.0),
        lambda_grid=(0.5, 1.0, 2.0, 4.0),
        rho_decay=0.2,
        lambda_decay=0.1,
        offset_spread=1.0,
        linear_grid=(0.0, 1.0),
        linear_decay=0.5,
        linear_min_predictors=2,
        linear_even_predictors=4,
        intercept_variance=10.0,
        noise_shape=0.5,
        noise_scale=0.01,
        max_components=K,
        max_component_size=2,
        inclusion="support",
        expected_size=2.0,
        entry_rate=1.0,
        entry_growth=0.1,
        interaction_odds=0.1,
        reuse_odds=0.1,
        robust_scaling=False,
    )
    prior = agp.Prior(**settings)
    assert {name: getattr(prior, name) for name in settings} == settings
    assert agp.Prior(max_component_size=1).max_component_size == 1
    assert agp.Prior(linear_grid=(0.0,)).linear_grid == (0.0,)
    paper = agp.Prior.paper(expected_size=2.0, rho_decay=1.0)
    assert (paper.inclusion, paper.expected_size, paper.rho_decay) == ("bernoulli", 2.0, 1.0)
    return prior


def is_step(step, state, model):
    """Whether it traces, and returns a state of the kind that it took."""
    after, _ = jax.eval_shape(step, jax.random.key(0), state, model)
    return jax.tree.map(np.shape, after) == jax.tree.map(np.shape, state)


def models(X, y, prior):
    model = build_model(
        X,
        y,
        prior=prior,
        likelihood=DenseLikelihood(),
        levels=np.zeros(P, int),
        covariates=np.linspace(-1, 1, N)[:, None],
        predictor_weights=np.ones(P),
        observation_weights=np.ones(N),
        binary=False,
        dtype=np.float64,
    )
    assert isinstance(model, Model) and isinstance(model.likelihood, DenseLikelihood)
    assert (model.n_rows, model.n_predictors, model.binary) == (N, P, False)
    np.testing.assert_allclose(model.y, y)
    np.testing.assert_allclose(model.prior.rho, prior.rho_grid)
    np.testing.assert_allclose(model.prior.lambdas, prior.lambda_grid)
    np.testing.assert_allclose(model.prior.linear, prior.linear_grid)

    state = initial_state(model, components=[[0, 1]])
    s = state.structure
    assert isinstance(state, State) and isinstance(s, Structure)
    assert s.predictors.shape == s.mask.shape == s.offsets.shape == (K, 2)
    assert s.rho_index.shape == s.lambda_index.shape == (K,)
    assert s.linear_index.shape == state.tau.shape == () and state.latent is None
    assert sorted(np.asarray(s.predictors)[np.asarray(s.mask)]) == [0, 1]
    assert state.tuning.importance.shape == (P,) and state.tuning.active.shape == (K,)
    assert state.tuning.shortlist.ndim == 1
    frozen = state._replace(tuning=state.tuning._replace(adapting=jnp.array(False)))
    assert not frozen.tuning.adapting

    by_name = Structure(
        predictors=s.predictors,
        mask=s.mask,
        offsets=s.offsets,
        rho_index=s.rho_index,
        lambda_index=s.lambda_index,
        linear_index=s.linear_index,
    )
    target = jax.jit(lambda a, b: log_likelihood(state=a, model=b) + log_prior(state=a, model=b))
    assert np.isfinite(target(state, model))
    assert target(state._replace(structure=by_name), model) == target(state, model)

    low_rank = build_model(X, y, prior, likelihood=LowRankLikelihood(rank=8))
    assert low_rank.likelihood.rank == 8
    assert jax.eval_shape(log_likelihood, initial_state(low_rank), low_rank).shape == ()
    return model, state


def factories(X, y, prior):
    model = build_model(X, y, agp.Prior.paper(max_components=K))
    state = initial_state(model, [[0, 1], [2]])
    for step in (
        steps.griddy_gibbs(components=1),
        steps.update_tau(active_only=True),
        steps.rns(components="all", sum_scales=False),
        steps.prns(components=1, sum_scales=False),
        steps.mixed_dmtm(budget=2.0, exponent=1.0, components=1, sum_scales=False),
        steps.dmtm(budget=2.0, exponent=1.0, components="active", sum_scales=True),
        steps.cross_donate(among="active"),
        steps.paired_donate(among="all", sum_scales=False),
        steps.paired_swap(among="all", sum_scales=False),
        steps.add_remove(informed=False),
        steps.correlated_swap(),
        steps.split_merge(),
        steps.adapt_importance(ramp=10, decay=0.75, freeze=False),
        steps.update_active_set(),
        steps.draw_noise(),
        steps.draw_components(),
        steps.repeat(step=stay, times=2),
        steps.random_choice(stay, weights=[1, 3], other=stay),
        steps.sequence(stay, other=stay),
        steps.interleave(times=2, weights=[1.0], walk=steps.scale_walk()),
    ):
        assert is_step(step, state, model), step
    for sampler in (
        sampling.default_sampler(model=model, moves=5, wide=True),
        sampling.dmtm_sampler(budget=2.0, icm_rate=0.1, ramp=10),
        sampling.paper_sampler(budget=2.0, icm_rate=0.1, ramp=10),
    ):
        assert callable(sampler)

    labelled = build_model(X, np.sign(y), prior, binary=True)
    assert labelled.binary
    for step in (steps.latent_response(sweeps=1), steps.latent_rescale(), stay):
        assert is_step(step, initial_state(labelled), labelled), step


def own_loop_and_driver(model, state):
    def chain(key, state, model):
        return jax.lax.scan(lambda s, k: STEP(k, s, model), state, jax.random.split(key, 100))

    _, info = jax.eval_shape(chain, jax.random.key(0), state, model)
    assert info["fresh_lambda"]["accepted"].shape == (100,)
    assert info["interleave"]["scale_walk"].accepted.shape == (100,)

    algorithm = steps.as_blackjax(step=fresh_lambda, model=model)
    for position in (state, rebuilt(state.structure), None):
        after, info = jax.eval_shape(algorithm.step, jax.random.key(1), algorithm.init(position))
        assert isinstance(after, State) and "accepted" in info

    step, seen = steps.sequence(fresh_lambda, stay), []
    how = dict(devices=None, chunk_size=4, progress=False, on_chunk=seen.append)  # noqa: C408
    plan = dict(n_chains=2, n_warmup=4, thin=2, seed=7, init=state)  # noqa: C408
    run = sampling.sample(model=model, step=step, n_draws=5, **plan, **how)
    run = sampling.resume(run=run, model=model, step=step, n_more=5, **how)
    whole = sampling.sample(model, step, n_draws=10, **plan, **how)
    assert isinstance(run, sampling.Run) and isinstance(seen[0], sampling.Run)
    jax.tree.map(np.testing.assert_array_equal, run.draws, whole.draws)
    assert run.draws.noise_variance.shape == (2, 10)
    assert run.draws.structure.mask.shape == (2, 10, K, 2)
    assert run.states.tuning.importance.shape == (2, P)
    assert (run.iteration, run.n_warmup, run.n_draws, run.thin, run.seed) == (24, 4, 10, 2, 7)
    assert run.moves["stay"].tolist() == [[20, 0, 0, 0]] * 2
    assert run.warmup_scores.shape == (2, 4) and not run.review
    assert run.deficits.tolist() == [0, 0] and run.restarted_from.tolist() == [-1, -1]


def table():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((N, 3)), columns=["a", "b", "c"])
    X["site"], X["age"] = np.arange(N) % 3, rng.normal(size=N)
    y = 3 * np.sin(5 * X["a"]) + 4 * X["b"] - 2 + 0.2 * rng.normal(size=N)
    return X, y.rename("y")


def regressor(X, y):
    est = agp.AGPRegressor(
        prior="default",
        sampler=STEP,
        max_components=K,
        n_chains=CHAINS,
        n_warmup=60,
        n_draws=DRAWS - 5,
        thin=1,
        init="empty",
        covariates=["age"],
        categorical=["site"],
        predictor_weights={"c": 0.5},
        rank="auto",
        dtype="float64",
        device=None,
        batch_size=None,
        checkpoint="run.agp",
        random_state=1,
        progress=False,
    )
    assert clone(est).get_params().keys() == est.get_params().keys()
    with raises(agp.DataError):
        est.fit(X.assign(a=np.inf), y)
    assert est.fit(X=X, y=y, sample_weight=np.ones(N)) is est
    assert est.sample_more(n_draws=5) is est and Path("run.agp").exists()
    assert est.n_features_in_ == P and list(est.feature_names_in_) == list(X)
    assert est.inclusion_probabilities_.shape == (P,)
    assert est.inclusion_probabilities_[:2].min() > 0.5

    mean, sd = est.predict(X, return_std=True)
    lower, upper = est.predict_interval(X, level=0.9, noise=True).T
    assert (lower < mean).all() and (mean < upper).all() and (sd > 0).all()
    assert est.score(X, y) > 0.8
    np.testing.assert_allclose(make_pipeline(est).predict(X), mean)
    assert SelectFromModel(est, threshold=0.5, prefit=True).get_support()[:2].all()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        est.predict(X.assign(site=9))
    assert any(issubclass(warning.category, agp.DataWarning) for warning in caught)

    est.save(path="model.agp")
    loaded = agp.load(path="model.agp", device="cpu")
    joblib.dump(loaded.set_params(sampler="default"), "model.joblib")
    for copy in (loaded, pickle.loads(pickle.dumps(loaded)), joblib.load("model.joblib")):
        np.testing.assert_array_equal(copy.predict(X), est.predict(X))
    return est


def answers(post, X):
    assert isinstance(post, agp.Posterior) and isinstance(post.run, sampling.Run)
    assert (post.model.n_rows, post.model.y.shape, post.model.binary) == (N, (N,), False)
    assert post.run.draws.noise_variance.shape == (CHAINS, DRAWS)
    assert post.run.states.tuning.importance.shape == (CHAINS, post.model.n_predictors)
    post.max_draws = 40
    assert post.max_draws == 40 and str(post.summary())

    checks = post.diagnostics()
    assert checks.converged in (True, False)
    assert all(isinstance(sentence, str) for sentence in (*checks.problems, *checks.notes))
    assert "log_marginal_likelihood" in checks.convergence.index
    assert has(checks.disagreement, "predictor") and "stay" in checks.moves.index
    assert post.to_arviz().posterior.sizes["chain"] == CHAINS
    assert {"inclusion", "interactions"} <= set(post.tables())

    assert has(post.inclusion(), "predictor", "probability", "mc_error")
    assert post.inclusion_probabilities.shape == (P,)
    for chosen in (post.select(), post.select(threshold=0.5), post.select(fdr=0.2)):
        assert {"a", "b"} <= set(chosen["predictor"])
    assert has(post.groups(correlation=0.9), "predictors", "probability")
    assert has(post.interactions(), "first", "second", "probability", "strength", "mc_error")
    assert has(post.interactions(strength=False), "first", "second", "probability")
    assert has(post.components(), "predictors", "probability", "strength", "share", "mc_error")
    assert len(post.variance_explained()) and len(post.component_counts())
    assert 1 <= len(post.structures(top=2)) <= 2
    compared = post.compare(candidates=[[["a"], ["b"]], [["a"], ["c"]]], n_draws=64, seed=1)
    assert has(compared, "structure", "probability", "mc_error", "log_odds")
    assert np.isclose(compared["probability"].sum(), 1)

    curve = post.effect(first="a", level=0.9, size=50)
    assert has(curve, "effect", "lower", "upper") and len(curve) == 50
    assert len(post.effect("site")) == 3
    assert has(post.effect("a", second="b", interaction_only=True), "effect", "lower", "upper")

    mean, sd = post.predict(X, return_std=True)
    assert mean.shape == sd.shape == (N,)
    of_y, of_f = post.predict_interval(X, 0.9), post.predict_interval(X, level=0.9, noise=False)
    assert (np.diff(of_f) < np.diff(of_y)).all()
    assert post.sample(X, size=7, noise=True, seed=1).shape == (7, N)
    left_out = post.leave_one_out(level=0.9)
    assert has(left_out, "observed", "predicted", "lower", "upper") and len(left_out) == N


def plots(plot, X, y):
    for draw in (
        lambda ax: plot.inclusion(top=None, ax=ax),
        lambda ax: plot.interactions(top=3, ax=ax),
        lambda ax: plot.effect(first="a", second="b", level=0.9, interaction_only=True, ax=ax),
        lambda ax: plot.predictions(X=X, y=y, level=0.9, ax=ax),
        lambda ax: plot.variance_explained(ax=ax),
        lambda ax: plot.component_counts(ax=ax),
        lambda ax: plot.scales(top=2, ax=ax),
        lambda ax: plot.importance(ax=ax),
        lambda ax: plot.trace(quantity="log_marginal_likelihood", ax=ax),
    ):
        figure, ax = plt.subplots()
        assert draw(ax) is ax
        plt.close(figure)
    assert plot.effects(top=2, level=0.9).axes and plot.overview().axes


def classifier(X, y):
    labels = np.where(y > 0, "yes", "no")
    settings = {"n_chains": 1, "n_warmup": 0, "n_draws": 8, "init": "empty", "progress": False}
    est = agp.AGPClassifier(sampler=stay, max_components=K, **settings).fit(X, labels)
    assert list(est.classes_) == ["no", "yes"] and set(est.predict(X)) <= {"no", "yes"}
    chances, post = est.predict_proba(X), est.posterior_
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    np.testing.assert_allclose(post.predict_proba(X), chances[:, 1])
    assert post.model.binary and post.run.states.latent.shape == (1, N)
    assert has(post.leave_one_out(), "observed", "probability")


def command(line):
    """The exit status and the output of `python -m agp_jax`."""
    sys.argv, output = ["agp-jax", *line.split()], io.StringIO()
    try:
        with contextlib.redirect_stdout(output):
            runpy.run_module("agp_jax", run_name="__main__")
    except SystemExit as stop:
        return stop.code or 0, output.getvalue()
    return 0, output.getvalue()


def commands(est, X, y):
    X.assign(y=y, w=1.0, note="x").to_csv("rows.csv", index=False)
    reading = "--encoding utf-8 --delimiter , --decimal . --no-dayfirst"
    predict = "predict model.agp rows.csv"
    assert command(f"{predict} --out new.csv --level 0.9 --keep y --device cpu {reading}")[0] == 0
    written = pd.read_csv("new.csv")
    assert list(written) == ["y", "mean", "sd", "lower", "upper"]
    np.testing.assert_allclose(written["mean"], est.predict(X), rtol=1e-4, atol=1e-4)

    fit = (
        "--target y --out results --task regression --ignore note --categorical site "
        "--covariates age --weights w --chains 2 --warmup 2 --draws 8 --seed 1 --prior default "
        f"--sampler dmtm --max-components {K} --thin 1 --init empty --dtype float64 "
        f"--device cpu --batch-size 1 --rank dense --no-progress {reading}"
    )
    # A named sampler takes too long to compile here. Status 1 is the missing file, and so shows
    # that every flag was understood: a mistyped command gives 2.
    for others in (
        "",
        "--task auto --prior paper --sampler paper --init search --rank paper --dtype float32",
        "--task classification --sampler default --init auto --rank 10 --progress",
        "--rank auto --delimiter tab --decimal , --dayfirst --sheet first",
    ):
        assert command(f"fit absent.csv {fit} {others}")[0] == 1
    assert command("predict model.agp absent.xlsx --sheet first --dayfirst")[0] == 1
    assert command(f"fit absent.csv {fit} --no-such-flag")[0] == 2
    status, text = command("demo --help")
    assert status == 0 and "--seed" in text and "--no-progress" in text
    assert command("--version") == (0, f"agp-jax {agp.__version__}\n")


def main():
    assert issubclass(agp.DataError, ValueError)
    warnings.filterwarnings("ignore", category=agp.ConvergenceWarning)
    simulations()
    prior, data = priors(), agp.datasets.single(n=N, p=P)
    standardised = (data.y - data.y.mean()) / data.y.std()
    with jax.enable_x64(True):
        own_loop_and_driver(*models(data.X, standardised, prior))
        factories(data.X, standardised, prior)
    X, y = table()
    est = regressor(X, y)
    commands(est, X, y)
    answers(est.posterior_, X)
    plots(est.posterior_.plot, X, y)
    classifier(X, y)
    print("Every promise holds.")


if __name__ == "__main__":
    main()
