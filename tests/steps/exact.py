"""Draw states from an enumerated posterior, step them, and test that their law has not moved."""

import functools
import os
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from agp_jax.model import Prior, Structure, build_model, initial_state
from agp_jax.sampling.run import take
from agp_jax.steps import base
from tests.compiling import jit

# Several hundred p-values are tested in all, so a right step fails about one run in a thousand.
PASS = 2e-6
REJECT = 1e-9
# A deeper check than CI has time for: AGP_TEST_EFFORT=10 pytest tests/steps/test_enumeration.py
EFFORT = int(os.environ.get("AGP_TEST_EFFORT", "1"))
_PART = 1000


def tiny_model(tiny, **options):
    prior = Prior(**tiny.settings)
    return build_model(
        tiny.X, options.pop("y", tiny.y), prior, predictor_weights=tiny.weights, **options
    )


def draw_states(tiny, model, probabilities, count, rng):
    """Listed states, and the same as a batch of States with unequal, frozen importance scores."""
    listed = tiny.states[rng.choice(len(probabilities), count, p=probabilities)]
    structure = Structure(*tiny.to_arrays(listed, rng))
    state = initial_state(model)
    importance = np.array([1.0, 6.0, 0.3, 2.5])[: model.n_predictors]
    state = state._replace(tuning=state.tuning._replace(importance=importance, adapting=False))
    states = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), state)
    states = states._replace(structure=structure)
    if tiny.bernoulli:
        states = states._replace(tau=rng.beta(*tiny.tau_shapes(structure.mask.sum(axis=(1, 2)))))
    return listed, states


def mapped(function, values, batched=False):
    """`lax.map`. A GPU always takes batches, since one tiny state would leave it idle."""
    size = _PART if jax.default_backend() != "cpu" else 250 if batched else None
    return jax.lax.map(function, values, batch_size=size)


class stepper:
    """`run(states, model, hastings)`: the step under scan and jit, and if `batched` under vmap,
    which takes twice as long. The flag is a value, so the right step and the one without its
    Hastings term are a single compilation."""

    def __init__(self, step, times, batched=False):
        def run(keys, states, model, hastings):
            def log_acceptance(log_target_ratio, log_hastings):
                return log_target_ratio + jnp.where(hastings, log_hastings, 0.0)

            def chain(key, state):
                keys = jax.random.split(key, times)
                return jax.lax.scan(lambda state, key: step(key, state, model), state, keys)[0]

            with mock.patch.object(base, "log_acceptance", log_acceptance):
                return mapped(lambda pair: chain(*pair), (keys, states), batched)

        self._run = jit(run, optimised=True)

    def __call__(self, states, model, hastings):
        return joined(list(self._parts(states, model, hastings)))

    def is_rejected(self, states, model, hastings, p_value):
        """Whether a wrong step is seen to be. That seldom takes all of the states."""
        parts, n_parts = [], len(states.tau) // _PART
        for count, part in enumerate(self._parts(states, model, hastings), start=1):
            parts.append(part)
            if (count.bit_count() == 1 or count == n_parts) and p_value(joined(parts)) < REJECT:
                return True
        return False

    def _parts(self, states, model, hastings):
        keys = jax.random.split(jax.random.key(0), len(states.tau)).reshape(-1, _PART)
        for own, start in zip(keys, range(0, len(states.tau), _PART), strict=True):
            yield self._run(own, take(states, np.s_[start : start + _PART]), model, hastings)


def joined(parts):
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def views(tiny, listed):
    """Coarse labels of states. The full list is too long for one test to have any power."""
    chosen, options = listed[:, :-1], tiny.options
    sets = (tiny.membership @ 2 ** np.arange(tiny.X.shape[1]))[chosen]
    rho, lam = (np.array([option[place] for option in options])[chosen] for place in (2, 3))
    shift = np.array([sum(option[1]) + 4 for option in options])[chosen]
    sizes = tiny.membership.sum(axis=1)[chosen]

    def code(*parts):
        columns = np.column_stack(parts)
        return columns @ 16 ** np.arange(columns.shape[1])

    return {
        "sets": code(np.sort(sets, axis=1)),
        "sizes": code(sizes),
        "scales": code(rho, lam, listed[:, -1]),
        "first component": code(sets[:, 0], rho[:, 0], lam[:, 0]),
        "last component": code(sizes[:, -1], shift[:, -1], rho[:, -1], lam[:, -1]),
        "totals": code(sizes.sum(axis=1), rho.sum(axis=1), listed[:, -1]),
    }


@functools.cache
def all_views(tiny):
    return views(tiny, tiny.states)


def p_values(tiny, probabilities, states, before=None):
    """Tests of a batch of States against the listed probabilities, and against where they began."""
    listed, results = tiny.from_arrays(*states.structure), {}
    for name, labels in views(tiny, listed).items():
        chances = np.bincount(all_views(tiny)[name], probabilities)
        expected = chances * len(listed)
        observed = np.bincount(labels, minlength=len(expected))
        cells = np.where(expected >= 10, np.arange(len(expected)), expected.argmax())
        expected, observed = np.bincount(cells, expected), np.bincount(cells, observed)
        results[name] = stats.chisquare(observed[expected > 0], expected[expected > 0]).pvalue
        if before is not None:
            # Most mistakes drift towards likelier states or away, which pairing shows sooner.
            drift = np.log(chances[labels] / chances[views(tiny, before)[name]])
            if drift.any():
                results[f"drift in {name}"] = stats.ttest_1samp(drift, 0).pvalue
    if tiny.bernoulli:
        shapes = tiny.tau_shapes(np.asarray(states.structure.mask).sum(axis=(1, 2)))
        results["tau"] = stats.kstest(stats.beta.cdf(states.tau, *shapes), "uniform").pvalue
    return results
