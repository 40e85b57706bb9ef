"""Our own methods, behind the interface of the peers."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import reference
from benchmarks.peers import PEERS, PeerResult
from benchmarks.problems import Problem


@dataclass(frozen=True, eq=False)
class OwnResult(PeerResult):
    extra: dict[str, Any] = field(default_factory=dict)


def agp(problem: Problem, seed: int, **options: Any) -> OwnResult:
    import agp_jax
    from benchmarks.jobs import timed

    with warnings.catch_warnings(), timed() as clock:
        warnings.simplefilter("ignore", agp_jax.ConvergenceWarning)  # recorded below
        fit = agp_jax.AGPRegressor(random_state=seed, progress=False, **options).fit(
            problem.X_train, problem.y_train
        )
    X, diagnostics = problem.X_test, fit.posterior_.diagnostics()
    pairs = fit.posterior_.interactions(strength=False).query("probability > 0.5")
    return OwnResult(
        fit.predict(X),
        interval=fit.predict_interval(X),
        predictors=tuple(np.flatnonzero(fit.inclusion_probabilities_ > 0.5).tolist()),
        pairs=tuple(
            (int(a[1:]), int(b[1:])) for a, b in zip(pairs["first"], pairs["second"], strict=True)
        ),
        extra={
            "fit_seconds": clock.seconds,
            "converged": diagnostics.converged,
            "problems": [sentence[:60] for sentence in diagnostics.problems],
            "ess": diagnostics.convergence.loc["log_marginal_likelihood", "ess_bulk"],
        },
    )


def paper(problem: Problem, seed: int, iterations: int = 1000, icm: bool = True) -> OwnResult:
    """The paper's settings: one chain, a fifth of it discarded, then every fourth draw."""
    from agp_jax.sampling import paper_sampler

    return agp(
        problem,
        seed,
        prior="paper",
        sampler="paper" if icm else paper_sampler(icm_rate=0.0),
        init="empty",
        n_chains=1,
        n_warmup=iterations // 5,
        n_draws=iterations // 5,
        thin=4,
    )


def numpy_reference(problem: Problem, seed: int, iterations: int = 1000) -> OwnResult:
    with threadpool_limits(1):
        fit = reference.fit(
            problem.X_train, problem.y_train, iterations, iterations // 5, seed=seed
        )
    return OwnResult(
        fit.predict(problem.X_test),
        predictors=tuple(np.flatnonzero(fit.inclusion_probabilities > 0.5).tolist()),
        pairs=tuple(pair for pair, chance in fit.pair_probabilities.items() if chance > 0.5),
        extra={"fit_seconds": fit.seconds, "factorisations": fit.n_factorisations},
    )


def ard_map(problem: Problem, seed: int) -> PeerResult:
    """One GP on all predictors, with its length scales fitted by the warm start's optimiser."""
    import jax

    from agp_jax.model import build_model
    from agp_jax.search import ard
    from agp_jax.search.subsample import subsample

    X, y, (n, p) = problem.X_train, problem.y_train, problem.X_train.shape
    with jax.enable_x64(True), threadpool_limits(1):
        model = build_model(X, (y - y.mean()) / y.std(ddof=1))
        data = subsample(model, np.arange(n))
        start = ard.Ard(np.arange(p), np.ones(p, bool), np.full(p, -np.log(p) / 2), 1.0, -np.inf)
        found = ard.optimise(model, data, start, 200)
        constant = float(data.background[0, 1])
    lambdas = np.exp(found.ard.log_lambda)
    distances = (((problem.X_test[:, None] - X) * lambdas) ** 2).sum(axis=-1)
    mean = (np.exp(2 * found.ard.log_rho - distances) + constant) @ found.solved
    return PeerResult(y.mean() + y.std(ddof=1) * mean)


METHODS: dict[str, Callable[..., PeerResult]] = {
    "default": agp,
    "paper": paper,
    "paper_without_icm": partial(paper, icm=False),
    "reference": numpy_reference,
    "ard_map": ard_map,
    **PEERS,
}
