"""The pilot's verdict that noise is uneven belongs to the specification, not to the arguments."""

import json

import numpy as np
import pytest
from sklearn.base import clone

import agp_jax as agp
from agp_jax.fitting import choices
from agp_jax.posterior.draws.known_noise import KnownNoise
from tests.estimator.support import (
    ROOT,
    assert_same_draws,
    problem,
    regressor,
    use_quick_sampler,
)
from tests.storage.test_saving import header_of, rewritten

X, Y = problem()[0], problem()[1] + 4


@pytest.fixture(autouse=True)
def _quick_sampler_and_a_set_verdict(monkeypatch):
    use_quick_sampler(monkeypatch)
    monkeypatch.setattr(choices, "choose", lambda *_: (0, True, KnownNoise(), None, None))


def wild_odds(estimator):
    return np.exp(np.diff(estimator.posterior_.model.noise.log_multiples)[0])


def is_told(estimator):
    return "noise is uneven" in " ".join(str(estimator.posterior_.diagnostics()).split())


def test_it_is_applied_shown_and_saved_but_not_cloned(tmp_path, monkeypatch):
    path, prior = tmp_path / "run.agp", agp.Prior(wild_rate=0.01)
    estimator = regressor(sampler="default", prior=prior)
    whole = clone(estimator).fit(X, Y)
    clone(estimator).set_params(n_draws=20, checkpoint=path).fit(X, Y)
    loaded = agp.load(path).set_params(progress=False)
    for each in (whole, loaded):
        assert np.log10(wild_odds(each)) == pytest.approx(-30)
        assert is_told(each) and each.prior.wild_rate == 0.01
    assert_same_draws(loaded.sample_more(40), whole)
    assert_same_draws(clone(estimator).set_params(checkpoint=path).fit(X, Y), whole)
    with pytest.raises(ValueError, match=r"other settings \(transform\)"):
        clone(estimator).set_params(checkpoint=path, transform=None).fit(X, Y)

    monkeypatch.setattr(choices, "choose", lambda *_: (0, False, KnownNoise(), None, None))
    again = clone(loaded).fit(X, Y)
    assert wild_odds(again) == pytest.approx(0.01) and not is_told(again)


def test_a_file_of_format_2_keeps_its_model_and_gives_the_arguments_back(tmp_path):
    path = tmp_path / "old.agp"
    path.write_bytes((ROOT / "tests" / "fixtures" / "format-2-log.agp").read_bytes())
    header = header_of(path)
    header["settings"]["prior"]["wild_rate"] = 1e-30
    plain, loaded = agp.load(path), agp.load(rewritten(path, {"header.json": json.dumps(header)}))
    loaded.save(path)
    for each in (loaded, agp.load(path)):
        assert np.log10(wild_odds(each)) == pytest.approx(-30)
        assert is_told(each) and clone(each).prior == plain.prior
    assert wild_odds(plain) == pytest.approx(1e-3) and not is_told(plain)
