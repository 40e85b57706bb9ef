"""A whole fit, to and from a file."""

from typing import Any

import numpy as np

from agp_jax import tables
from agp_jax.posterior.outcomes import RESPONSES, Response
from agp_jax.storage.archive import Archive, FilePath, open_archive, write_archive
from agp_jax.storage.records import Settings, Snapshot, Training
from agp_jax.storage.run import read_run, run_payload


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
        **_response_payload(training),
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
    return Training(
        encoder=tables.Encoder.from_payload(header["encoder"], archive.arrays("encoder")),
        design=tables.Design(arrays["x"], arrays["covariates"]),
        response=_read_response(header),
        y=arrays["y"],
        predictor_weights=arrays["predictor_weights"],
        observation_weights=arrays["observation_weights"],
        notes=tuple(header["notes"]),
    )


def _response_payload(training: Training) -> dict[str, Any]:
    response, payload = training.response, training.response.to_payload()
    scale = {"name": response.name, "center": response.center, "scale": response.scale}
    classes = {key: value for key, value in payload.items() if key not in scale}
    return {"response": scale | {"is_constant": not training.y.any()}, "classes": classes or None}


def _read_response(header: dict[str, Any]) -> Response:
    scale, classes = dict(header["response"]), header["classes"]
    del scale["is_constant"]
    return RESPONSES["binary" if classes else "continuous"].from_payload(scale | (classes or {}))


def check_savable(training: Training) -> None:
    training.response.to_payload()
