"""The explanations, for every outcome and from fits that earlier releases saved."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import agp_jax as agp
from agp_jax.posterior.prediction.pointwise import predictive
from agp_jax.runtime.device import on_device
from tests.estimator.support import ROOT
from tests.fixtures.make_format_3 import new_rows

FOLDER = ROOT / "tests" / "fixtures"
NAMES = [*sorted(file.stem for file in FOLDER.glob("format-[12]-*.agp")), "format-3-tall"]
QUICK = {"format-1-classifier", "format-2-survival"}


@functools.cache
def saved(name):
    new = new_rows(name[9:]) if "format-3" in name else pd.read_csv(FOLDER / f"{name[:8]}-rows.csv")
    return agp.load(FOLDER / f"{name}.agp"), new


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in QUICK else pytest.mark.slow) for n in NAMES]
)
@pytest.mark.brief
def test_every_explanation_is_given(name):
    estimator, new = saved(name)
    posterior, fit = estimator.posterior_, estimator.posterior_._fit
    with on_device(None):
        f = fit.response.center + fit.response.scale * predictive(fit, new, lambda z: z.mean())
    np.testing.assert_allclose(posterior.explain(new).sum(axis=1), f, atol=1e-6)

    indices = posterior.sensitivity()
    assert 0 < indices["first_order"].sum() <= 1 + 1e-9
    assert (indices["first_order"] <= indices["total"] + 1e-9).all()

    adjusted = posterior.adjustments()
    assert list(adjusted["covariate"]) == ["age"] * bool(estimator.covariates)
    for slope in adjusted["coefficient"]:
        older = posterior.explain(new.assign(age=new["age"] + 1)).sum(axis=1)
        np.testing.assert_allclose(older - f, slope, atol=1e-6)

    held = new.loc[0, fit.encoder.selectable].drop("dose")
    change = np.diff(posterior.effect("dose", at=[1, 2], given=held)["effect"])
    expected = np.diff(posterior.explain(new.iloc[[0, 0]].assign(dose=[1, 2])).sum(axis=1))
    if name.endswith("log"):  # the effect is in the response's units, and f is not
        assert change * expected > 0
    else:  # effects use fewer draws than predictions, but these fits have few in all
        np.testing.assert_allclose(change, expected, atol=1e-6)

    leading = posterior.inclusion()["predictor"][0]
    included = posterior.effect(leading, size=3, if_included=True)
    assert (included["lower"] < included["upper"]).all()
    singles = posterior.single_effects(["dose", "gene0"]).set_index("predictor")
    assert singles.shape == (6, 4) and np.isfinite(singles).all(axis=None)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if "survival" in n else pytest.mark.slow) for n in NAMES]
)
@pytest.mark.brief
def test_the_report_is_written(name, tmp_path):
    estimator = saved(name)[0]
    estimator.report(tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text("utf-8")
    assert "<h2>How well it predicts</h2>" in page and 'alt="Leave-one-out' in page
    assert ("Brier score: " in page) == ("survival" in name)
    assert ("<h3>Covariates</h3>" in page) == bool(estimator.covariates)


@pytest.mark.parametrize(
    "name",
    [
        *(f"format-3-{each}" for each in ("regressor", "zeros", "censored", "count", "tall")),
        *("format-1-classifier", "format-2-low-rank", "format-2-log", "format-2-survival"),
    ],
)
@pytest.mark.slow
@pytest.mark.brief
def test_effects_on_the_outcome_agree_with_brute_force(name):
    estimator, new = saved(name)
    posterior, rows = estimator.posterior_, pd.concat([new.assign(dose=1.0), new.assign(dose=2.0)])
    draws = posterior.sample(rows, 4000)
    means = (ndtr(draws) if posterior.model.binary else draws).reshape(4000, 2, -1).mean(axis=2)
    found = posterior.contrast({"dose": 1}, {"dose": 2}, scale="difference", among=new)
    change = np.diff(means)
    close, (lower, upper) = 0.3 * change.std(), np.quantile(change, [0.025, 0.975])
    assert found["effect"] == pytest.approx(change.mean(), abs=close)
    assert found["lower"] <= lower + close and found["upper"] >= upper - close
    if "shrunk" not in found.attrs:  # and so not widened
        assert [found["lower"], found["upper"]] == pytest.approx([lower, upper], abs=close)
    by_site = posterior.contrast({"dose": 1}, {"dose": 2}, scale="difference", among=new, by="site")
    shares = new["site"].value_counts(normalize=True)
    assert (by_site["effect"] * shares).sum() == pytest.approx(change.mean(), abs=close)
    # A dense term leaves much doubt about one new row, which no training row shares.
    one = posterior.sample(rows[:1], 40_000)  # a long tail's quantile needs many
    one = ndtr(one) if posterior.model.binary else one
    curve = posterior.effect("dose", at=[1], scale="response", among=new[:1]).iloc[0]
    close, (lower, upper) = 0.3 * one.std(), np.quantile(one, [0.025, 0.975])
    assert curve["lower"] <= lower + close and curve["upper"] >= upper - close
