"""The sampler of candidates preserves their posterior, which is listed here state by state."""

import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from agp_jax.conditioning import gibbs
from agp_jax.model import Prior, build_model
from agp_jax.model.averaging import Host
from agp_jax.posterior.draws.features import features_of
from agp_jax.posterior.draws.last_stage import Candidates
from agp_jax.posterior.draws.small_space import SmallSpace, feature_matrix

N, SAMPLES = 20, 3000
RHO, WEIGHTS = np.array([1.0, 4.0]), np.array([1.0, 2.0, 0.5, 0.5])
# Two near copies, their pair, a category, one of its levels, and a predictor of the base.
MEMBERS = np.array([[0, -1, -1], [0, 1, -1], [1, -1, -1], [2, -1, -1], [2, -1, 1], [3, -1, -1]])
PRIOR = Prior(
    rho_grid=RHO,
    lambda_grid=(1.5,),
    rho_decay=1.0,
    entry_rate=2.0,
    entry_growth=1.0,
    interaction_odds=0.3,
    interaction_growth=0.2,
    reuse_odds=0.5,
    noise_shape=2.0,
    noise_scale=1.0,
)


def log_prior(states):
    """The base is one component of predictor 3."""
    sets = [[j for j in each[:2] if j >= 0] for each in MEMBERS[states > 0]]
    new = sorted({j for each in sets for j in each} - {3})
    alone, n_pairs = [each[0] for each in sets if len(each) == 1], sum(len(e) - 1 for e in sets)
    odds = np.prod([(2 + 1 + i) / 4 * WEIGHTS[j] for i, j in enumerate(new)])
    odds *= (0.3 * 0.5) ** n_pairs * 0.5 ** (len(alone) - len(set(alone) - {3}))
    odds /= 3 if states[4] else 1
    sizes = 1 / (1 + RHO) / (1 / (1 + RHO)).sum()
    return np.log(odds * np.prod(sizes[states[states > 0] - 1]))


@pytest.fixture(params=[None, 0.6], ids=["unknown noise", "known noise"])
def case(request, x64):
    rng, unit = np.random.default_rng(0), request.param
    x = np.vstack([rng.random((2, N)), np.arange(N) % 3, rng.random(N)])
    x[1] = 0.8 * x[0] + 0.2 * x[1]
    y = 1.5 * x[0] + 0.7 * (x[2] == 1) + 0.7 * rng.normal(size=N)
    host = Host(build_model(x.T, y, PRIOR, levels=[0, 0, 3, 0], predictor_weights=WEIGHTS))
    candidates = Candidates(MEMBERS, np.array([1.5]), RHO, np.array([16, 3, 2]))
    features = features_of(host, None, candidates)
    base = np.diag(rng.uniform(0.5, 1.5, N)) + 1 + np.exp(-((x[3, :, None] - x[3]) ** 2))
    roots = [each.at(x) @ each.factors[0] for each in features]

    def log_posterior(states):
        own = (RHO[s - 1] ** 2 * root @ root.T for s, root in zip(states, roots, strict=True) if s)
        sigma = base + sum(own)
        known = unit and stats.multivariate_normal(cov=unit * sigma)
        return (known or stats.multivariate_t(shape=sigma / 2, df=4)).logpdf(y) + log_prior(states)

    every = np.array(list(itertools.product(range(3), repeat=len(MEMBERS))), np.int16)
    both = np.column_stack([feature_matrix(features, x), y])
    gram = both.T @ np.linalg.solve(base, both)
    space = SmallSpace(features, RHO, gram[:-1, :-1], gram[-1, :-1], gram[-1, -1])
    prior = gibbs.CandidatePrior(host.model, candidates, [(3,)])
    logs = np.array([*map(log_posterior, every)])
    return gibbs.Sampler(space, prior, host.model, unit), every, logs


def p_value(every, logs, found):
    codes = (3 ** np.arange(len(MEMBERS)))[::-1]
    counts, expected = np.bincount(found @ codes, minlength=len(every)), len(found) * softmax(logs)
    common = expected >= 5
    merged = (np.append(each[common], each[~common].sum()) for each in (counts, expected))
    return stats.chisquare(*merged).pvalue


def swept(sampler, every, logs):
    rng = np.random.default_rng(1)
    starts = every[rng.choice(len(every), SAMPLES, p=softmax(logs))]
    return starts, np.array([sampler.sweep(rng, each) for each in starts])


def test_a_sweep_preserves_the_posterior_and_moves(case):
    sampler, every, logs = case
    starts, ends = swept(*case)
    assert softmax(logs).max() < 0.1 and (0, 2) in sampler._rivals
    assert p_value(every, logs, ends) > 1e-3
    assert (starts != ends).any(axis=1).mean() > 0.8


def test_the_same_test_rejects_swaps_that_may_leave_both_out(case, monkeypatch):
    sampler, every, logs = case
    real = sampler._redraw
    monkeypatch.setattr(sampler, "_redraw", lambda *arguments, may_leave: real(*arguments, True))
    assert p_value(every, logs, swept(*case)[1]) < 1e-6


def test_a_chain_from_nothing_gets_there_and_records_its_log_posterior(case):
    sampler, every, logs = case
    draws = sampler.chain(0 * every[0], [(0, sweep) for sweep in range(1500)])
    np.testing.assert_allclose((draws.states > 0).mean(0), softmax(logs) @ (every > 0), atol=0.05)
    listed = logs[draws.states @ (3 ** np.arange(len(MEMBERS)))[::-1]]
    assert np.ptp(draws.log_likelihood + draws.log_prior - listed) < 1e-6
