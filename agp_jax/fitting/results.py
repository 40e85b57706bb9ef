"""From a snapshot to its answers."""

import os

from agp_jax.model import Model
from agp_jax.model.build import with_rows
from agp_jax.posterior import Posterior
from agp_jax.posterior.draws.fit import Subset
from agp_jax.runtime.device import chosen_device
from agp_jax.sampling.memory import whole_likelihood
from agp_jax.storage.archive import FilePath
from agp_jax.storage.records import Snapshot
from agp_jax.storage.snapshot import read_snapshot


def posterior_of(snapshot: Snapshot, model: Model | None = None) -> Posterior:
    """Answers that stay on the device of the enclosing `running_on`.

    `model` is the snapshot's own, where that is built already.
    """
    training = snapshot.training
    model = model or training.model(snapshot.settings)
    known = {name for term in model.terms for name in term.first(model)}
    if unknown := sorted(set(snapshot.run.draws.extras.added or ()) - known):
        raise ValueError(f"This fit has a term that is not installed here, with fields {unknown}.")
    subset = None if training.sampled is None else Subset(model, training.sampled)
    if subset:
        y, outcome = training.y, training.response.outcome
        variances, likelihood = 1 / training.observation_weights, whole_likelihood(len(y))
        model = with_rows(model, training.design.arrays, y, variances, outcome, likelihood)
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
        known_noise=training.known_noise,
        n_left_out=training.n_left_out,
    )


def read_finished(path: FilePath) -> Snapshot:
    """A saved fit that is past warm-up."""
    snapshot = read_snapshot(path)
    if snapshot.run.n_kept == 0:
        raise ValueError(
            f"{os.fspath(path)} is a checkpoint from warm-up, and holds no draws yet. "
            "Run the same fit again to finish it."
        )
    return snapshot
