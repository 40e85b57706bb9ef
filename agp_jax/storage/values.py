"""Check a saved fit's values. JAX clips an index that is out of range, and would answer wrongly."""

import fnmatch
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from agp_jax.model.arrays import Values
from agp_jax.model.noise import Noise
from agp_jax.storage.migrations import Arrays
from agp_jax.storage.records import Snapshot
from agp_jax.tables.columns import Kind

Valid = Values | bool | np.bool_  # for each value of an array, or for all at once
# A pattern of array names, what their values must be in words, and the test of that.
Rule = tuple[str, str, Callable[[np.ndarray], Valid]]

# Fences are infinite where there are none, and a score may be that of an impossible state.
_MAY_BE_INFINITE = (
    *("encoder/lower", "encoder/upper", "encoder/median"),
    *("run/warmup_scores", "run/deficits", "run/draws/log_*"),
)
_MOST_KNOTS = 1024  # far more than any release has used


def check_values(snapshot: Snapshot, arrays: Arrays) -> None:
    """`arrays` are those of the snapshot, under their names in the file."""
    _check_header(snapshot)
    for name, values in arrays.items():
        if values.dtype.kind not in ("iuU" if name == "training/rows" else "biuf"):
            raise ValueError(f"{name} has the type {values.dtype}")
        if values.dtype.kind == "f" and not any(fnmatch.fnmatch(name, p) for p in _MAY_BE_INFINITE):
            _require(name, "finite", values, np.isfinite(values))
    rules = *_data_rules(snapshot), *_run_rules(snapshot, arrays), *_stage_rules(snapshot)
    for pattern, wanted, holds in rules:
        for name in fnmatch.filter(arrays, pattern):
            _require(name, wanted, arrays[name], holds(arrays[name]))


def check_classes(snapshots: Sequence[Snapshot]) -> None:
    """A file holds one fit, or those of the first classes of a response in their order."""
    responses = [each.training.response for each in snapshots]
    places = [getattr(response, "place", 0) for response in responses]
    if places != list(range(len(places))) or len({each.n_fits for each in responses}) > 1:
        raise ValueError(f"its fits are of the classes at {places}")


def _require(name: str, wanted: str, values: np.ndarray, good: Valid) -> None:
    if not np.all(good):
        bad = values.flat[np.argmin(np.broadcast_to(good, values.shape))]
        raise ValueError(f"{name} holds {bad}, but must be {wanted}")


def _check_header(snapshot: Snapshot) -> None:
    settings, training, run, *_ = snapshot
    encoder, response, p = training.encoder, training.response, len(training.encoder.kinds)
    counts = {"thin": (run.thin, 1), "n_draws": (run.n_draws, run.n_kept)}
    counts |= {"n_warmup": (run.n_warmup, 0), "iteration": (run.iteration, run.n_kept)}
    counts |= {"n_left_out": (training.n_left_out, 0)}
    optional = {"rank": settings.strategy.rank, "max_draws": snapshot.max_draws}
    counts |= {name: (value, 1) for name, value in optional.items() if value is not None}
    for name, (value, least) in counts.items():
        if not isinstance(value, int) or value < least:
            raise ValueError(f"{name} is {value!r}, but must be a whole number of at least {least}")
    if settings.dtype not in ("float32", "float64"):
        raise ValueError(f"dtype is {settings.dtype!r}")
    if not (math.isfinite(response.center) and 0 < response.scale < math.inf):
        raise ValueError(f"the response has center {response.center} and scale {response.scale}")
    n_features = sum(len(covariate.center) for covariate in encoder.covariates)
    for what, found, expected in (
        ("names", len(encoder.given_names) + len(encoder.blanks), p),
        ("covariates", n_features, len(training.design.covariates)),
        ("groups", len(encoder.groups), len(training.design.groups)),
    ):
        if found != expected:
            raise ValueError(f"the encoder has {found:,} {what}, but the arrays have {expected:,}")
    exposure = [] if encoder.exposure is None else [encoder.exposure]
    if not (encoder.reach is None or 0 < encoder.reach < math.inf):
        raise ValueError(f"the encoder's reach is {encoder.reach}")
    roles = *encoder.adjusted, *encoder.always, *encoder.blanks, *exposure
    for j in (*encoder.categories, *encoder.ordered, *encoder.units, *roles):
        if j not in range(p):
            raise ValueError(f"the encoder describes column {j}, but there are {p:,}")
    for j, label in encoder.references.items():
        if label not in encoder.categories.get(j, ()):
            raise ValueError(f"the reference of column {j} is {label!r}, which is no level of it")


def _between(pattern: str, least: int, most: int, ignored: np.ndarray | bool = False) -> Rule:
    def holds(values: np.ndarray) -> Valid:
        return values.dtype.kind in "iu" and ((values >= least) & (values <= most)) | ignored

    return pattern, f"a whole number from {least:,} to {most:,}", holds


def _data_rules(snapshot: Snapshot) -> Iterator[Rule]:
    training = snapshot.training
    encoder, n_rows = training.encoder, len(training.y)
    for name in ("training/observation_weights", "response/exposures"):
        yield name, "above 0", lambda values: values > 0
    for name in ("training/predictor_weights", "response/counts", "encoder/span"):
        yield name, "at least 0", lambda values: values >= 0
    yield "training/groups", "the code of a level", lambda codes: (codes >= 1) & (codes <= n_rows)
    yield _between("training/sampled", 0, n_rows - 1)
    yield "training/gaps", "true or false", lambda values: values.dtype == bool
    for name in ("targets", "sources"):
        yield _between(f"encoder/filling/{name}", 0, len(encoder.given_names) - 1)
    yield _between("encoder/kinds", min(Kind), max(Kind))
    yield _between("response/sides", -1, 1)
    yield _between("response/ranks", 0, len(getattr(training.response, "classes", ())) - 1)
    yield _between("response/places", 0, training.response.n_fits - 1)
    for j, labels in encoder.categories.items():
        codes = training.design.x[j]
        _require("training/x", "the code of a level", codes, np.isin(codes, range(len(labels))))


def _run_rules(snapshot: Snapshot, arrays: Arrays) -> Iterator[Rule]:
    prior = snapshot.training.specification.prior
    n_noises = len(Noise.build(np.ones(1), prior, False, float).multiples)
    yield "run/*/structure/mask", "true or false", lambda values: values.dtype == bool
    yield "run/draws/noise_variance", "above 0", lambda values: values > 0
    yield "run/states/tuning/sites/variances", "at least 0", lambda values: values >= 0
    yield "run/*/tau", "from 0 to 1", lambda values: (values >= 0) & (values <= 1)
    yield _between("run/*/structure/linear_index", 0, len(prior.linear_grid) - 1)
    yield _between("run/*/extras/nonlinear_index", 0, len(prior.nonlinear_grid) - 1)
    yield _between("run/*/extras/rate_index", 0, len(prior.nonlinear_rates) - 1)
    yield _between("run/*/extras/roughness", 0, len(prior.roughness_weights) - 1)
    yield _between("run/*/extras/warps", 0, len(prior.warp_weights) - 1)
    yield _between("run/*/extras/wild", 0, n_noises - 1)
    for folder in ("run/draws/structure", "run/states/structure"):
        free = arrays[f"{folder}/mask"] == 0  # what an empty place holds means nothing
        empty, n_lambdas = free.all(axis=-1), len(prior.lambda_grid)
        yield _between(f"{folder}/predictors", 0, len(snapshot.training.encoder.kinds) - 1, free)
        yield _between(f"{folder}/offsets", 1 - n_lambdas, n_lambdas - 1, free)
        yield _between(f"{folder}/rho_index", 0, len(prior.rho_grid) - 1, empty)
        yield _between(f"{folder}/lambda_index", 0, n_lambdas - 1, empty)


def _stage_rules(snapshot: Snapshot) -> Iterator[Rule]:
    if (stage := snapshot.last_stage) is None:
        return
    training, (members, lambdas, rho, _) = snapshot.training, stage.candidates
    if training.sampled is None:
        raise ValueError("it has a last stage, but its chains ran on all rows")
    p, prior = len(training.encoder.kinds), training.specification.prior
    positive = "base/scales/*", "sites/noise", "sites/unit", "draws/noise_variance"
    for name in (*positive, "candidates/lambdas", "candidates/rho"):
        yield f"last_stage/{name}", "above 0", lambda values: values > 0
    for name in ("base/lambdas", "base/rho", "base/warps", "*/chances"):
        yield f"last_stage/{name}", "at least 0", lambda values: values >= 0
    yield _between("last_stage/anchors", 0, len(training.y) - 1)
    yield _between("last_stage/base/predictors", 0, p - 1)
    yield _between("last_stage/base/stand_ins", 0, p - 1)
    yield _between("last_stage/base/roughness", 0, len(prior.roughness_weights) - 1)
    yield _between("last_stage/base/fields/rate_index", 0, len(prior.nonlinear_rates) - 1)
    yield _between("last_stage/candidates/widths", 1, _MOST_KNOTS)
    yield _between("last_stage/draws/states", 0, 2 * len(lambdas) * len(rho))
    yield _between("last_stage/candidates/members", -1, max(p, len(training.y)))
    first, second, level = members.T
    is_known = (
        (first >= 0) & (first < p) & (second < p) & (level < training.encoder.levels[first % p])
    )
    yield "last_stage/candidates/members", "a column or its level", lambda _: is_known[:, None]
