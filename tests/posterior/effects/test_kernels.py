"""Each term's averages against its plain covariance, and a term that has only the fallback."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

from agp_jax.model import LowRankLikelihood, terms
from agp_jax.model.averaging import Host, Points
from agp_jax.model.memory import Memory
from agp_jax.model.terms.base import off_or_on
from tests.posterior.support import RICH, Case

N = 8  # the fallback's sample then holds each value twice, and so is exact for one predictor


@pytest.mark.parametrize("main_predictors", [1, 100])
def test_under_low_rank_the_nonlinear_term_is_centred_over_the_anchors(main_predictors):
    X = np.random.default_rng(0).exponential(size=(40, 4))
    prior = dataclasses.replace(RICH, nonlinear_main_predictors=main_predictors)
    case = Case(X, X[:, 0], prior, options={"likelihood": LowRankLikelihood(rank=3)})
    host = Host(case.model)
    kernel, rows = host.model.term("nonlinear").kernel(host, None, 1), host.spread(5)
    values = case.design.x[2, host.model.anchors]
    x = np.hstack(
        [each.x[:, rows.index] for each in (case.design, *(case.held({2: v}) for v in values))]
    )
    both = dataclasses.replace(case.design, x=x)
    centring = np.kron([1, *[-1 / len(values)] * len(values)], np.eye(5))
    expected = centring @ case._nonlinear(prior.nonlinear_rates[1], both, both) @ centring.T
    points = Points(rows, centred=[2])
    np.testing.assert_allclose(kernel.between(points, points), expected, atol=1e-12)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Wave(terms.ScaledTerm):
    name = label = "wave"
    scale_field = "wave_index"
    has_fixed_shapes = is_dense = True

    @classmethod
    def build(cls, given):
        grid = np.array([0.0, 3.0])
        return cls(grid, off_or_on(grid, 0.0, 1.0))

    def features(self, x, x_train):
        return wave(x[1])

    def shape(self, model, point, piece, pairs):
        return pairs.inner(lambda rows: rows.features[self.name])


def wave(values):
    return np.stack([np.cos(9 * values), np.sin(9 * values)])


def test_a_term_with_no_kernel_of_its_own_has_every_answer():
    rng, draw = np.random.default_rng(0), ([(3, 2, {0: 0})], 0)
    X = rng.uniform(size=(N, 3))
    terms.TERMS.append(Wave)
    try:
        case = Case(X, np.sin(9 * X[:, 1]) + X[:, 0])
    finally:
        terms.TERMS.remove(Wave)
    run = case.run([[draw]])
    run.draws.extras.added["wave_index"][:] = 1
    posterior, own, y, scale = (
        case.posterior(run),
        wave(case.design.x[1]),
        case.encoded,
        case.response.scale,
    )
    inverse = np.linalg.inv(case.sigma(draw) + 9 * own.T @ own)
    mean, covariance = 9 * own @ inverse @ y, 9 * np.eye(2) - 81 * own @ inverse @ own.T
    noise = (2 * case.prior.noise_scale + y @ inverse @ y) / case.dof

    def band(features):
        center, sd = features @ mean, np.sqrt(noise * features @ covariance @ features)
        return scale * np.array([center, *stats.t.interval(0.95, case.dof, center, sd)])

    level, ends = own.mean(axis=1), wave(np.array([0.0, 1.0])).T
    np.testing.assert_allclose(posterior.effect(1, size=2), [band(end - level) for end in ends])
    found = posterior.contrast({1: X[:, 1].min()}, {1: X[:, 1].max()})
    np.testing.assert_allclose(found, band(ends[1] - ends[0]))
    part = mean @ (own - level[:, None])
    expected = band((own - level[:, None]) @ part / (N * part.std())).clip(0)
    np.testing.assert_allclose(posterior.importance().loc[1].iloc[1:].astype(float), expected)
    shares = posterior.variance_explained().set_index("term")["share"]
    assert shares["wave"] == pytest.approx(part.var() / y.var())
    fitted = case.response.in_units(y - inverse @ y)
    np.testing.assert_allclose(posterior.predict(X), fitted, rtol=1e-7)
    np.testing.assert_allclose(posterior.sample(X, 4000).mean(axis=0), fitted, atol=0.1 * scale)
    assert posterior.diagnostics().convergence.loc["wave_scale", "mean"] == 3
    assert "wave" in str(posterior.summary())


def test_the_memory_forgets_what_was_used_longest_ago():
    memory, made = Memory(2 * 10_000), []

    def ask(key):
        return memory(key, None, None, lambda: made.append(key) or np.zeros(1000))

    for key in "abacab":
        ask(key)
    assert made == list("abcb")
