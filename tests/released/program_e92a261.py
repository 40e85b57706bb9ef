"""A user's program on what commit e92a261 added. Never edit it to make it pass.

It asserts only what that manual promised: names, arguments, shapes and meanings, and no draw or
default that a better model may change. It writes files in the working folder.
"""

import contextlib
import io
import runpy
import sys
import warnings
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.feature_selection import SelectFromModel
from sklearn.inspection import partial_dependence
from sklearn.metrics import get_scorer
from sklearn.pipeline import make_pipeline
from sksurv.metrics import as_concordance_index_ipcw_scorer
from sksurv.util import Surv

import agp_jax as agp
from agp_jax import steps
from agp_jax.model import build_model, initial_state, log_likelihood

N, P = 43, 4


def hold_first(key, state, model):
    """Puts the first predictor in a component."""
    old = state.structure
    structure = old._replace(mask=old.mask.at[0, 0].set(True), rho_index=old.rho_index.at[0].set(6))
    return state._replace(structure=structure), {}


SMOOTH = {"roughness_weights": (1.0,), "warp_weights": (1.0,), "nonlinear_grid": (0.0,)}
PRIOR = agp.Prior(wild_rate=0.0, offset_spread=0.0, **SMOOTH)
SHORT = {"prior": PRIOR, "sampler": hold_first, "init": "empty", "progress": False}
SHORT |= {"n_chains": 1, "n_warmup": 2, "n_draws": 10}


def priors():
    prior = agp.Prior(
        wild_bounded=False, flat_covariates=False, nonlinear_contrast=0.0, scale_spread=0.0
    )
    assert not prior.flat_covariates and prior.scale_spread == 0


def nudge_rho(key, point, model):
    rho_index = point.structure.rho_index
    change = jax.random.randint(key, rho_index.shape, -1, 2)
    return point._replace(structure=point.structure._replace(rho_index=rho_index + change)), 0.0


def larger_model():
    data = agp.datasets.single(n=N, p=P)
    y = (data.y - data.y.mean()) / data.y.std()
    model, key = build_model(data.X, y, PRIOR), jax.random.key(0)
    state = initial_state(model, components=[[0]])
    assert state.extras.added is None

    @jax.jit
    def slopes(X, y):
        def score(X, y):
            return log_likelihood(state, model.with_predictors(X).with_response(y))

        return jax.grad(score, (0, 1))(X, y)

    in_x, in_y = slopes(data.X, y)
    assert in_x.shape == (N, P) and in_x[:, 0].any() and not in_x[:, 1].any() and in_y @ y < 0

    own = steps.from_proposal(nudge_rho)
    for step in (
        steps.interleave(own, steps.scale_walk(), times=2),
        steps.side_by_side(own, steps.birth_death(), times=2, tries=3, weights=(1, 2)),
    ):
        assert isinstance(jax.eval_shape(step, key, state, model)[1]["nudge_rho"], steps.MoveInfo)

    states = jax.tree.map(lambda leaf: np.stack([leaf] * 10), state)
    names, responses = ["a", "b", "c", "d"], np.stack([y] * 10)
    post = agp.to_posterior(
        model, states, responses=responses, names=names, center=5.0, scale=2.0, seed=1
    )
    assert post.select()["predictor"].tolist() == ["a"]
    assert abs(post.predict(pd.DataFrame(data.X, columns=names)).mean() - 5) < 0.5


def table():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((N, P)), columns=["lead", "zinc", "iron", "age"])
    return X, pd.Series(2 * X["lead"] + X["age"] + 0.1 * rng.normal(size=N), name="y")


def explanations(X, y):
    est = agp.AGPRegressor(covariates=["age"], transform=None, **SHORT).fit(X, y)
    post = est.posterior_
    parts = post.explain(X[:3])
    assert list(parts) == ["(baseline)", *X] and isinstance(parts.attrs["scale"], str)
    np.testing.assert_allclose(parts.sum(axis=1), est.predict(X[:3]), rtol=1e-6)
    indices = post.sensitivity(level=0.9)
    assert list(indices)[:3] == ["predictor", "first_order", "total"]
    assert indices["predictor"].iloc[0] == "lead" and "total_upper" in indices
    (name, _, lower, upper), *_ = post.adjustments(level=0.999).to_numpy()
    assert name == "age" and lower < 1 < upper
    singles = post.single_effects(["lead", "zinc"], level=0.9)
    assert list(singles) == ["predictor", "others_at", "effect", "lower", "upper"]
    assert len(singles) == 6 and singles["effect"].iloc[0] > 0
    curve = post.effect("lead", at=[0.2, 0.8], given={"zinc": 0.5}, if_included=True)
    assert curve.index.tolist() == [0.2, 0.8] and list(curve) == ["effect", "lower", "upper"]
    change = post.contrast({"lead": 0.2}, {"lead": 0.8})
    assert isinstance(change, pd.Series) and list(change.index) == ["effect", "lower", "upper"]
    widths = [np.diff(est.predict_interval(X[:1], sample_weight=[w])) for w in (1, 0.01)]
    assert widths[0] < widths[1]
    with jax.enable_x64(True):
        mean, sd = jax.jit(post.as_function(return_std=True))(X.to_numpy()[0])
    np.testing.assert_allclose([[mean], [sd]], est.predict(X[:1], return_std=True), rtol=1e-5)
    assert "mc_error" in post.diagnostics().precision and post.diagnostics().strategy

    post.plot.sensitivity(top=2)
    post.plot.single_effects(["lead"])
    post.plot.waterfall(X, row=1, top=2)
    post.plot.effect("lead", given={"zinc": 0.5}, if_included=True).figure.savefig("lead.png")
    plt.close("all")
    est.report("fit.html")
    assert "lead" in Path("fit.html").read_text("utf-8")

    assert est.feature_importances_.argmax() == 0
    assert SelectFromModel(est, threshold=0.5, prefit=True).get_support().tolist()[:2] == [1, 0]
    assert np.diff(partial_dependence(est, X, ["lead"], grid_resolution=2).average) > 0


def survival(X, y):
    times, event = np.exp(y).clip(upper=8), np.exp(y) < 8
    outcome = Surv.from_arrays(event, times)
    scorer = as_concordance_index_ipcw_scorer(make_pipeline(agp.AGPSurvival(**SHORT)), tau=7)
    assert scorer.fit(X, outcome).score(X, outcome) > 0.7
    est = scorer.estimator_[-1]
    assert (est.predict(X) > 0).all() and est.unique_times_[-1] == 8
    chances = est.predict_survival_function(X[:2], return_array=True)
    assert est.predict_survival_function(X[:2])[1](8) == chances[1, -1]
    assert est.predict_cumulative_hazard_function(X[:2])[0](8) > 0
    scores = est.posterior_.brier_score(X, times, event, times=[4.0])
    assert list(scores) == ["time", "brier", "without_predictors", "rows"]
    assert (scores["brier"] < scores["without_predictors"]).all()
    est.posterior_.plot.survival(X[:2], times=[1, 4])
    est.posterior_.plot.calibration(X, times, event, time=4.0)
    plt.close("all")


def counts_and_grades(X, y):
    exposed = X.assign(age=2.0)
    exposed.loc[::2, "age"] = 1.0
    counts = agp.AGPCountRegressor(exposure="age", **SHORT).fit(exposed, np.exp(y).round())
    np.testing.assert_allclose(*(counts.predict(X.assign(age=e)) / e for e in (1.0, 3.0)))

    order = ["low", "middle", "high"]
    labels = pd.qcut(X["lead"], 3, order).astype(str)
    grades = make_pipeline(agp.AGPOrdinalClassifier(order=order, **SHORT)).fit(X, labels)
    own = grades.predict_proba(X)[np.arange(N), [order.index(label) for label in labels]]
    np.testing.assert_allclose(get_scorer("neg_log_loss")(grades, X, labels), np.log(own).mean())


def flags():
    sys.argv, text = ["agp-jax", "fit", "--help"], io.StringIO()
    with contextlib.redirect_stdout(text), contextlib.suppress(SystemExit):
        runpy.run_module("agp_jax", run_name="__main__")
    assert "--cv" in text.getvalue()


def main():
    warnings.filterwarnings("ignore", category=agp.ConvergenceWarning)
    priors()
    with jax.enable_x64(True):
        larger_model()
    X, y = table()
    explanations(X, y)
    survival(X, y)
    counts_and_grades(X, y)
    flags()
    print("Every promise holds.")


if __name__ == "__main__":
    main()
