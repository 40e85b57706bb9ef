"""Whether a saved run is the one that a call asks for."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from agp_jax.model import Prior
from agp_jax.posterior.draws.specification import Specification
from agp_jax.storage.migrations import FORMAT_1_PRIOR, FORMAT_2_PRIOR, FORMAT_3_PRIOR
from agp_jax.storage.records import Settings, Snapshot, Training
from agp_jax.tables.kinds import Keywords


def mismatch(
    saved: Snapshot,
    settings: Settings,
    options: Sequence[Training],
    fingerprint: dict[str, str],
    free: set[str],
) -> str | None:
    """What differs, in words. `free` names settings that the call leaves to the saved run.

    `options` are the call's data under each transform that it allows.
    """
    if not _same_data(saved.training, options[0]):
        return "data, weights or covariates"
    old, new = saved.training.specification, options[0].specification
    fixed = FORMAT_2_PRIOR if "before" in saved.fingerprint else {}
    fixed = fixed | (FORMAT_3_PRIOR if "prior" in saved.fingerprint else {})
    prior = dataclasses.replace(new.prior, **fixed)
    had, wanted = (
        _deciding(saved.settings, old),
        _deciding(settings, dataclasses.replace(old, prior=prior)),
    )
    changed = {name for name, value in wanted.items() if value != had[name]} - free
    if saved.fingerprint["step"] != fingerprint["step"]:
        changed.add("sampler")
    if "defaults" in saved.fingerprint and _was_then(prior, old.prior):
        changed.discard("prior")
    if wanted["n_draws"] > had["n_draws"]:
        changed.discard("n_draws")  # a shorter run is the start of a longer one
    if saved.settings.strategy.sampled_rows != settings.strategy.sampled_rows:
        changed |= {"rank"} - free
    if old.uneven_noise and not (new.uneven_noise or len(options) > 1):
        changed.add("transform")  # only a choice of transform comes to that verdict
    if saved.training.response.transform not in [each.response.transform for each in options]:
        changed.add("transform")
    causes = sorted("random_state" if name == "seed" else name for name in changed)
    return f"settings ({', '.join(causes)})" if causes else None


def _deciding(settings: Settings, specification: Specification) -> Keywords:
    """The settings that a user's arguments state, and that decide the draws."""
    found = vars(settings) | {"prior": specification.applied_prior}
    strategy = found.pop("strategy")
    del found["repeated_rows"]  # the rows that it leaves are compared
    return found | {n: getattr(strategy, n) for n in ("rank", "init", "n_warmup", "n_draws")}


def _same_data(saved: Training, given: Training) -> bool:
    """What was filled in is left out, since older formats filled it differently."""
    p, gaps = len(given.encoder.given_names), given.design.gaps
    if saved.design.x.shape[1] != len(given.y) or len(saved.encoder.given_names) != p:
        return False
    is_whole = np.ones(len(given.y), bool) if gaps is None else ~gaps.any(axis=0)

    def parts(training: Training) -> list[Any]:
        encoder, design, response = training.encoder, training.design, training.response
        labels = [(j, own) for j, own in sorted(encoder.categories.items()) if j < p]
        roles = dict(encoder.groups), encoder.always, encoder.adjusted
        names = encoder.has_names and list(encoder.given_names)
        words = repr((names, labels, roles, response.kind, response.name))
        x = design.x if gaps is None else np.where(gaps[:p], 0, design.x[:p])
        by_column = (each[:p] for each in (*encoder.scaling, training.predictor_weights))
        own = [getattr(response, name) for name in response.row_fields]
        return [words, x, design.groups, *by_column, *own]

    def numbers(training: Training) -> np.ndarray:
        """The weights and the covariates, which rounding may have moved."""
        encoder, design = training.encoder, training.design
        weights = training.observation_weights / training.response.precisions(training.y)
        weights = (weights * training.specification.known_noise.of_levels(encoder, design))[
            is_whole
        ]
        columns = (
            1 + encoder.column(design, j)[slice(None) if gaps is None else ~gaps[j]]
            for j in encoder.adjusted
        )
        return np.concatenate([weights / weights.max(initial=0), *columns])

    if not all(map(np.array_equal, parts(saved), parts(given))):
        return False
    if not np.allclose(numbers(saved), numbers(given), rtol=1e-12, atol=0):
        return False
    # In the user's units, since how a response is scaled depends on the prior.
    had, has = (each.response.observed(each.y) for each in (saved, given))
    if has.dtype.kind != "f" or had.dtype.kind != "f":
        return np.array_equal(had, has)
    return np.allclose(had, has, rtol=0, atol=1e-13 * np.abs(has).max())


def _was_then(prior: Prior, saved: Prior) -> bool:
    """Whether `saved` is what the same arguments meant under format 1, whose grids were shorter."""
    grids = {name: getattr(saved, name) for name in ("rho_grid", "lambda_grid")}
    for name, old in grids.items():
        new = getattr(prior, name)
        is_default = new == getattr(Prior(), name)[: len(new)]
        if new != old and not (is_default and np.allclose(new[: len(old)], old[: len(new)])):
            return False
    return dataclasses.replace(prior, **FORMAT_1_PRIOR, **grids) == saved
