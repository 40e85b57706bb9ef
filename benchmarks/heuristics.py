"""The fitter's heuristics, each with a way to switch it off and to see whether it acted."""

import contextlib
import pkgutil
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import numpy as np


class Heuristic(NamedTuple):
    target: str  # the function that holds it, where that is looked up
    off: Callable[..., Any]  # takes the function and its arguments, and stands in for it
    # From the result and the arguments. None compares the result with that of `off`.
    acts: Callable[..., Any] | None = None


def _gives(value: Any) -> Callable[..., Any]:
    return lambda *_: value


def _with(target: str, value: Any) -> Callable[..., Any]:
    """The same function, with another value of something that it reads."""

    def off(function: Callable[..., Any], *arguments: Any) -> Any:
        with mock.patch(f"agp_jax.{target}", value):
            return function(*arguments)

    return off


def _triples_only(function: Any, model: Any, data: Any, pool: Any, waves: Any, solved: Any) -> Any:
    return function(model, data, pool, [wave for wave in waves if wave.half_cycles[0]], solved)


def _no_dense(function: Any, data: Any, scales: np.ndarray) -> np.ndarray:
    return np.where(scales > 0, -np.inf, function(data, scales[:1]))


def _always_better(option: Any, _: Any) -> np.ndarray:
    return np.full(len(option.y), float(option.response.transform is None))


_CALLED, _CHOICE = _gives(True), "fitting.choices._transform"

HEURISTICS = {
    "nothing, but another seed": Heuristic("fitting.settings._seed", lambda _, seed: seed + 100),
    "the trial on few rows": Heuristic(
        "sampling.schedules.schedule_for", lambda f, *given: f(*given)._replace(trial_rows=0)
    ),
    "the scan of products": Heuristic("search.forward.best_product", _gives([]), _CALLED),
    "the scan of waves in pairs": Heuristic("search.wave_scan.wave_peaks", _triples_only, _CALLED),
    "the scan of waves in triples": Heuristic("search.wave_scan.triple_waves", _gives([])),
    "forward selection": Heuristic("search.forward.forward_selection", _gives([])),
    "the dense nonlinear rival": Heuristic(
        "search.warm_start.best_alone", lambda *given: (-np.inf, given[-1]), _CALLED
    ),
    "the dense linear rival": Heuristic(
        "search.forward.scan_dense", _no_dense, lambda scores, *_: scores.argmax()
    ),
    "restarts": Heuristic(
        "sampling.driver.restart_laggards",
        lambda _, run: run,
        lambda run, _: run.restarted_from.max() >= 0,
    ),
    "fresh starts": Heuristic("fitting.stopping.Stopping._may_begin_afresh", _gives(False)),
    "exchanges": Heuristic("fitting.stopping.disputes_a_predictor", _gives(False)),
    "the second guard on a term like noise": Heuristic(
        "model.terms.nonlinear._contrast", _gives(np.inf), lambda contrast, _: contrast < 10
    ),
    "weights by level": Heuristic(
        "fitting.choices._noise_by_level",
        lambda _, pilot, plain, option: (option.specification.known_noise, plain),
        lambda found, *_: found[0].column is not None,
    ),
    "gross outliers only": Heuristic(
        "storage.records.Training.model",
        _with("posterior.draws.specification.GROSS_RATE", 1.0),
        lambda _, training, *__: training.specification.uneven_noise,
    ),
    "intervals that follow the errors": Heuristic(
        "posterior.prediction.left_out.spread_of", _gives(None), lambda found, _: found is not None
    ),
    "widened bands": Heuristic(
        "posterior.effects.contrasts.band",
        lambda _, fit, mixture, *rest: mixture.interval(rest[-1]),
    ),
    "choosing a transform": Heuristic(_CHOICE, _gives((0, False))),
    "its strong evidence": Heuristic(_CHOICE, _with("fitting.choices._STRONG_EVIDENCE", 0.0)),
    "its price of far rows": Heuristic(_CHOICE, _with("fitting.choices._FAR_ROW_COST", 0.0)),
    "its check of the errors": Heuristic(_CHOICE, _with("fitting.choices._errors", _always_better)),
    "its pardon of one row": Heuristic(_CHOICE, _with("fitting.choices._PLAIN", np.inf)),
    "its least range": Heuristic(
        "estimator.regressor.allowed_transforms", _with("fitting.transform._LEAST_RATIO", 0.0)
    ),
}


@contextlib.contextmanager
def _wrapped(name: str, wrapper: Callable[..., Any]) -> Iterator[None]:
    target = f"agp_jax.{HEURISTICS[name].target}"
    function = pkgutil.resolve_name(target)
    with mock.patch(target, lambda *arguments: wrapper(function, *arguments)):
        yield


def switched_off(name: str) -> contextlib.AbstractContextManager[None]:
    return _wrapped(name, HEURISTICS[name].off)


@contextlib.contextmanager
def watched() -> Iterator[set[str]]:
    """The heuristics that act within the block. Without any other, a fit would be the same."""
    acted: set[str] = set()

    def watching(name: str) -> Callable[..., Any]:
        _, off, acts = HEURISTICS[name]
        original = pkgutil.resolve_name(f"agp_jax.{HEURISTICS[name].target}")

        def wrapper(function: Callable[..., Any], *given: Any) -> Any:
            found = function(*given)
            if acts(found, *given) if acts else repr(found) != repr(off(original, *given)):
                acted.add(name)
            return found

        return wrapper

    with contextlib.ExitStack() as stack:
        for name, wrapper in {name: watching(name) for name in HEURISTICS}.items():
            stack.enter_context(_wrapped(name, wrapper))
        yield acted
