"""A user's program on what commit f32e5d6 added. Never edit it to make it pass.

It asserts only what that manual promised: names, arguments, shapes and meanings, and no draw or
default that a better model may change. It writes files in the working folder.
"""

import contextlib
import io
import runpy
import sys
import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import agp_jax as agp
from agp_jax import sampling, steps
from agp_jax.model import build_model, initial_state, log_likelihood, log_prior

N, P = 43, 30


def hold_first(key, state, model):
    """Puts the first predictor in a component, and replaces each documented extra by itself."""
    old, extras = state.structure, state.extras
    structure = old._replace(mask=old.mask.at[0, 0].set(True), rho_index=old.rho_index.at[0].set(6))
    extras = extras._replace(
        roughness=extras.roughness,
        warps=extras.warps,
        nonlinear_index=extras.nonlinear_index,
        rate_index=extras.rate_index,
        wild=extras.wild,
        intercepts=extras.intercepts,
        outcome=extras.outcome,
    )
    return state._replace(structure=structure, extras=extras), {}


SHORT = {"sampler": hold_first, "init": "empty", "n_chains": 2, "n_warmup": 2, "n_draws": 10}
SHORT |= {"progress": False, "max_time": 600}


def priors():
    prior = agp.Prior(
        interaction_growth=0.05,
        roughness_weights=(0.5, 0.5),
        warp_weights=(0.5, 0.5),
        nonlinear_grid=(0.0, 1.0, 2.0),
        nonlinear_rates=(0.5, 2.0),
        nonlinear_main_predictors=50,
        wild_rate=0.01,
    )
    assert prior.nonlinear_rates == (0.5, 2.0) and agp.Prior.paper().wild_rate == 0
    return prior


def extras_and_their_steps(prior):
    data = agp.datasets.single(n=N, p=P)
    model = build_model(data.X, (data.y - data.y.mean()) / data.y.std(), prior)
    state = initial_state(model, components=[[0, 1]])
    extras, k = state.extras, len(state.structure.rho_index)
    assert (extras.roughness.shape, extras.warps.shape, extras.wild.shape) == ((k,), (P,), (N,))
    assert extras.nonlinear_index == 0 and extras.rate_index.shape == ()
    assert extras.intercepts is None and extras.outcome is None
    assert state.tuning.repertoire is None and model.prior.linear[0] == 0
    assert len(state.tuning.importance) == P and len(state.tuning.active) == k
    assert state.tuning.shortlist.ndim == 1

    score, density = jax.jit(log_likelihood), jax.jit(log_prior)
    for changes in (
        {"roughness": extras.roughness + 1},
        {"nonlinear_index": extras.nonlinear_index + 1},
        {"wild": extras.wild.at[3].set(1)},
    ):
        changed = state._replace(extras=extras._replace(**changes))
        assert score(changed, model) != score(state, model)
    off_grid = state._replace(extras=extras._replace(nonlinear_index=jnp.asarray(3)))
    assert density(off_grid, model) == -np.inf

    singles = steps.interleave(
        steps.shape_walk(),
        steps.nonlinear_walk(),
        steps.intercept_walk(),
        steps.recall(),
        times=4,
        weights=(1, 1, 1, 1),
        warmup_weights=(2, 1, 1, 1),
        trial_rows=15,
    )
    step = steps.sequence(singles, steps.wild_rows(), steps.redraw_idle())
    _, info = jax.eval_shape(step, jax.random.key(0), state, model)
    assert isinstance(info["interleave"]["shape_walk"], steps.MoveInfo)

    def plan(run):
        if run.complete and not run.warmup_start:
            return sampling.Plan(n_draws=6, afresh=True)
        return sampling.Plan(run.n_draws)

    counts = {"n_chains": 2, "n_warmup": 2, "n_draws": 4, "progress": False}
    run = sampling.sample(model, hold_first, init=state, plan=plan, **counts)
    assert run.draws.noise_variance.shape == (2, 6) and run.draws.extras.wild.shape == (2, 6, N)


def table():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((N, 3)), columns=["lead", "zinc", "iron"])
    X["subject"] = rng.choice(list("abcdefgh"), N)
    return X, pd.Series(np.exp(2 * X["lead"] + 0.1 * rng.normal(size=N)), name="y")


def regressor(X, y):
    est = agp.AGPRegressor(transform="log", random_intercepts=["subject"], **SHORT).fit(X, y)
    assert est.transform_ == "log" and est.get_params()["transform"] == "log"
    post = est.posterior_
    assert list(post.outliers(threshold=0.5)) == ["row", "probability", "observed", "expected"]
    assert list(post.importance(level=0.9)) == ["predictor", "importance", "lower", "upper"]
    assert post.importance()["predictor"].iloc[0] == "lead"
    assert list(post.coefficients()) == ["predictor", "coefficient", "lower", "upper"]
    assert post.group_probability(["lead", "zinc"]) == 1
    assert list(post.credible_sets(0.9, min_correlation=0.4)["predictors"]) == [("lead",)]
    assert post.inclusion(averaged=True)["probability"].iloc[0] == 1
    assert abs(post.variance_shares()["share"].sum() - 1) < 1e-9
    change = post.contrast({"lead": 0.2}, {"lead": 0.8}, level=0.9)
    assert 0 < change["lower"] < change["effect"] < change["upper"]
    assert len(post.overall_effect(["lead", "zinc"], quantiles=[0.25, 0.75])) == 2
    post.plot.dependence(top=2)
    post.plot.coefficients()
    post.plot.overall_effect(["lead"])
    plt.close("all")


def outcomes(X, y):
    X = X.drop(columns="subject")
    limited = agp.AGPRegressor(**SHORT).fit(X, y.clip(lower=2), censored=np.where(y < 2, -1, 0))
    assert limited.predict(X).shape == (N,)

    survival = agp.AGPSurvival(**SHORT).fit(X, y.clip(upper=5), event=y < 5)
    curves, lower, upper = survival.predict_survival(X, times=[1.0, 3.0], level=0.9)
    assert curves.shape == lower.shape == upper.shape == (N, 2)
    assert survival.score(X, y.clip(upper=5), y < 5) > 0.7
    assert survival.predict_interval(X).shape == (N, 2)

    counts = agp.AGPCountRegressor(**SHORT).fit(X, y.round(), exposure=np.full(N, 2.0))
    np.testing.assert_allclose(counts.predict(X, np.full(N, 2.0)), 2 * counts.predict(X))
    assert counts.predict_interval(X, exposure=np.ones(N)).shape == (N, 2)
    assert counts.score(X, y.round(), np.full(N, 2.0)) > 0

    order = ["low", "middle", "high"]
    grades = agp.AGPOrdinalClassifier(order=order, **SHORT).fit(X, pd.qcut(y, 3, order).astype(str))
    assert list(grades.classes_) == order and grades.predict_proba(X).shape == (N, 3)


def help_of(command):
    sys.argv, text = ["agp-jax", command, "--help"], io.StringIO()
    with contextlib.redirect_stdout(text), contextlib.suppress(SystemExit):
        runpy.run_module("agp_jax", run_name="__main__")
    return text.getvalue()


def flags():
    files = "--header --no-header --transpose --missing --id --exposure"
    fit = "--random-intercepts --event --order --censored --transform --response-file"
    fit += " --response-id --response-sheet --max-time"
    for command, own in (("fit", fit), ("predict", "--times")):
        text = help_of(command)
        assert all(flag in text for flag in f"{files} {own}".split())


def main():
    warnings.filterwarnings("ignore", category=agp.ConvergenceWarning)
    with jax.enable_x64(True):
        extras_and_their_steps(priors())
    X, y = table()
    regressor(X, y)
    outcomes(X, y)
    flags()
    print("Every promise holds.")


if __name__ == "__main__":
    main()
