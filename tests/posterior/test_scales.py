"""Every table and plot names its scale, and a bound at 0 is exactly there."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from agp_jax.posterior.plots.style import ordinal
from tests.posterior.support import FIRST, SECOND, Case, mixed_table

X, Y = mixed_table(40, seed=0)
OWN, LOG, PROBIT = "the response's own scale", "the log scale", "the probit scale"
EFFECTS = {
    "effect": ["a"],
    "contrast": [{"a": 0.2}, {"a": 0.8}],
    "overall_effect": [["a"], [0.75]],
    "single_effects": [["a"]],
}
PARTS_OF_F = "importance coefficients adjustments interactions components sensitivity"
PARTS_OF_F += " variance_explained variance_shares"


def posterior_for(name, draws=(FIRST,) * 8, table=X):
    if name == "labels":
        signs = np.sign(Y - Y.median()).to_numpy()
        case = Case(table, signs, covariates="age", options={"binary": True})
        return case.posterior(case.run([draws], latent=np.tile(signs, (1, len(draws), 1))))
    transform = name if name == "log" else None
    return Case(table, 1000 * Y, covariates="age", transform=transform).posterior([draws])


@pytest.mark.parametrize(
    ("name", "of_effects", "of_f"),
    [("plain", OWN, OWN), ("log", OWN, LOG), ("labels", PROBIT, PROBIT)],
)
def test_tables_and_plots_name_their_scale(name, of_effects, of_f):
    posterior = posterior_for(name)
    tables = [(getattr(posterior, key)(*values), of_effects) for key, values in EFFECTS.items()]
    tables += [(getattr(posterior, key)(), of_f) for key in PARTS_OF_F.split()]
    tables += [(posterior.explain(X[:1]), of_f)]
    tables += [(posterior.effect("a", "kind", size=2, interaction_only=True), of_f)]
    for table, scale in tables:
        assert table.attrs["scale"] == scale
        for shown in (table, table.round(2), pickle.loads(pickle.dumps(table))):
            assert f"On {scale}." in str(shown)
    assert of_f.split()[-2] in tables[-1][0]._repr_html_()
    assert "scale" not in str(np.exp(tables[0][0]))
    for plot in ("sensitivity", "variance_explained") * (of_f != OWN):
        ax = getattr(posterior.plot, plot)(ax=Figure().subplots())
        assert of_f in ax.get_xlabel() + ax.get_ylabel()


@pytest.mark.parametrize("name", ["plain", "log"])
@pytest.mark.parametrize("ends", [(0, 10), (10, 0)])
def test_an_interval_that_ends_on_the_draws_without_an_effect_ends_at_zero(name, ends):
    posterior = posterior_for(name, [FIRST] * 7 + [(FIRST[0][:1], 0)])
    _, *bounds = posterior.contrast(*({"b": end} for end in ends))
    assert min(bounds, key=abs) == 0 and max(map(abs, bounds)) > 500


def test_a_column_may_be_named_as_the_baseline_is():
    table = X.rename(columns={"a": "(baseline)"})
    posterior = posterior_for("plain", [FIRST, SECOND] * 4, table)
    found, expected = posterior.explain(table[:2]), posterior_for("plain", [FIRST, SECOND] * 4)
    assert list(found)[:2] == ["((baseline))", "(baseline)"]
    pd.testing.assert_series_equal(
        found["(baseline)"], expected.explain(X[:2])["a"], check_names=False
    )
    assert posterior.plot.waterfall(table, ax=Figure().subplots()).has_data()


def test_a_column_without_a_drawable_name_is_counted_from_one():
    assert " ".join(map(ordinal, (0, 1, 2, 7, 10, 21, 112))) == "1st 2nd 3rd 8th 11th 22nd 113th"
