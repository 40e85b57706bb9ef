"""A whole fit, to and from a file."""

from typing import Any, NamedTuple

import numpy as np

from agp_jax import tables
from agp_jax.estimator.settings import Settings
from agp_jax.estimator.training import Training
from agp_jax.posterior.storage import Archive, FilePath, open_archive, write_archive
from agp_jax.posterior.storage_run import read_run, run_payload
from agp_jax.sampling import Run


class Snapshot(NamedTuple):
    """Everything that a fitted estimator is rebuilt from. It holds no JAX array and no code."""

    settings: Settings
    training: Training
    run: Run
    fingerprint: dict[str, str]


def write_snapshot(path: FilePath, snapshot: Snapshot) -> None:
    header, arrays = training_payload(snapshot.training)
    run_meta, run_arrays = run_payload(snapshot.run)
    header |= {
        "settings": snapshot.settings.to_payload(),
        "run": run_meta,
        "fingerprint": snapshot.fingerprint,
    }
    write_archive(path, header, arrays | run_arrays)


def read_snapshot(path: FilePath) -> Snapshot:
    with open_archive(path) as archive:
        settings = Settings.from_payload(archive.header["settings"])
        fingerprint = archive.header["fingerprint"]
        return Snapshot(settings, _read_training(archive), read_run(archive), fingerprint)


def training_payload(training: Training) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    encoder_meta, encoder_arrays = training.encoder.to_payload()
    header = {
        "encoder": encoder_meta,
        "response": training.response.to_payload(),
        "classes": None if training.classes is None else _classes_payload(training.classes),
        "notes": list(training.notes),
    }
    arrays = {
        "training/x": training.design.x,
        "training/covariates": training.design.covariates,
        "training/y": training.y,
        "training/predictor_weights": training.predictor_weights,
        "training/observation_weights": training.observation_weights,
    }
    return header, arrays | {f"encoder/{name}": each for name, each in encoder_arrays.items()}


def _read_training(archive: Archive) -> Training:
    header, arrays = archive.header, archive.arrays("training")
    classes = header["classes"]
    return Training(
        encoder=tables.Encoder.from_payload(header["encoder"], archive.arrays("encoder")),
        design=tables.Design(arrays["x"], arrays["covariates"]),
        response=tables.ResponseScale(**header["response"]),
        y=arrays["y"],
        classes=None if classes is None else np.array(classes["labels"], classes["dtype"]),
        predictor_weights=arrays["predictor_weights"],
        observation_weights=arrays["observation_weights"],
        notes=tuple(header["notes"]),
    )


def _classes_payload(classes: np.ndarray) -> dict[str, Any]:
    labels = (classes.astype(np.int64) if classes.dtype.kind in "Mm" else classes).tolist()
    return {"labels": labels, "dtype": classes.dtype.name}


def check_savable(training: Training) -> None:
    if training.classes is not None:
        labels = _classes_payload(training.classes)["labels"]
        if not all(isinstance(label, str | int | float) for label in labels):
            raise ValueError(f"Only text, numbers and dates can be saved as labels, not {labels}.")
