"""From a snapshot to its answers."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from agp_jax import conditioning
from agp_jax.model import Model
from agp_jax.posterior import ClassPosteriors, Posterior
from agp_jax.posterior.draws.fit import Subset
from agp_jax.runtime.device import chosen_device
from agp_jax.storage.archive import FilePath
from agp_jax.storage.records import Snapshot
from agp_jax.storage.snapshot import read_snapshots


class Fitted(NamedTuple):
    snapshot: Snapshot
    posterior: Posterior


def answers_of(fits: Sequence[Fitted]) -> Any:
    """The posterior of one fit, or those of several classes as one."""
    return fits[0].posterior if len(fits) == 1 else ClassPosteriors([f.posterior for f in fits])


def conditioned(snapshot: Snapshot, model: Model) -> Snapshot:
    """The fit with a last stage as long as its run, if the chains ran on a subset."""
    _, training, run, *_, stage = snapshot
    if training.sampled is None or (stage and conditioning.is_complete(stage, run)):
        return snapshot
    if stage is None:
        return snapshot._replace(last_stage=conditioning.last_stage(training, model, run))
    fit = posterior_of(snapshot, model)._fit
    return snapshot._replace(last_stage=conditioning.extended(fit))


def restored(snapshot: Snapshot) -> Fitted:
    """A saved fit and its answers. One of format 3, or a checkpoint, may lack its last stage."""
    model = snapshot.training.model(snapshot.settings)
    whole = conditioned(snapshot, model)
    return Fitted(whole, posterior_of(whole, model))


def posterior_of(snapshot: Snapshot, model: Model) -> Posterior:
    """Answers that stay on the device of the enclosing `running_on`.

    `model` is the one that the chains sampled.
    """
    training, stage, subset = snapshot.training, snapshot.last_stage, None
    known = {name for term in model.terms for name in term.first(model)}
    if unknown := sorted(set(snapshot.run.draws.extras.added or ()) - known):
        raise ValueError(f"This fit has a term that is not installed here, with fields {unknown}.")
    if stage is not None and training.sampled is not None:
        subset = Subset(model, training.sampled)
        model = training.conditioning(model, stage.base, stage.anchors)
    return Posterior(
        model,
        snapshot.run,
        training.encoder,
        training.response,
        notes=(*training.encoder.notes, *training.notes),
        approximate=snapshot.settings.sampler == "paper",
        device=chosen_device(),
        rows=training.rows,
        max_draws=snapshot.max_draws,
        strategy=snapshot.settings.strategy,
        subset=subset,
        specification=training.specification,
        last_stage=stage,
        n_left_out=training.n_left_out,
        gaps=training.design.gaps,
    )


def read_finished(path: FilePath) -> list[Snapshot]:
    """A saved fit, or one for each class, that is past warm-up."""
    snapshots = read_snapshots(path)
    n_fits = snapshots[0].training.response.n_fits
    if len(snapshots) < n_fits or not all(each.run.n_kept for each in snapshots):
        raise ValueError(
            f"{os.fspath(path)} is a checkpoint from warm-up, and holds no draws yet"
            f"{' for some classes' * (n_fits > 1)}. Run the same fit again to finish it."
        )
    return snapshots
