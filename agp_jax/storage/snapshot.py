"""Write a whole fit to a file, and read it back."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from agp_jax import tables
from agp_jax.model import Prior
from agp_jax.model.terms import Scales
from agp_jax.posterior.draws.known_noise import KnownNoise
from agp_jax.posterior.draws.specification import Specification
from agp_jax.posterior.outcomes import RESPONSES
from agp_jax.sampling.strategy import Schedule, Strategy
from agp_jax.search.forward import SearchEffort
from agp_jax.storage.archive import FilePath, open_archive, write_archive
from agp_jax.storage.migrations import Arrays, migrated
from agp_jax.storage.records import Settings, Snapshot, Training
from agp_jax.storage.run import read_run, read_stage, run_payload, stage_payload
from agp_jax.storage.shapes import Shapes, check_shapes
from agp_jax.storage.values import check_classes, check_values
from agp_jax.tables.kinds import Json

_FOLDERS = ("training", "encoder", "response", "run", "last_stage")
_SHARED = (*(f"training/{n}" for n in ("x", "covariates", "groups", "rows", "gaps")), "encoder/")
# The fields of the specification that JSON holds as they are.
_PLAIN = "pilot_rows", "has_nonlinear", "uneven_noise", "calibrates"
_PARTS: dict[str, Any] = {"search": SearchEffort, "schedule": Schedule}


def write_snapshots(path: FilePath, snapshots: Sequence[Snapshot]) -> None:
    """One fit, or one for each class. Those after the first share its predictors and encoder."""
    header, arrays = _payload(snapshots[0])
    for place, snapshot in enumerate(snapshots[1:], start=1):
        own_header, own = _payload(snapshot)
        del own_header["encoder"]
        header.setdefault("classes_after", []).append(own_header)
        arrays |= {f"class_{place}/{n}": a for n, a in own.items() if not n.startswith(_SHARED)}
    write_archive(path, header, arrays)


def read_snapshots(path: FilePath) -> list[Snapshot]:
    with open_archive(path) as archive:
        shapes = archive.shapes()
        check_shapes(archive.header, _of_class(shapes, 0), archive.file_bytes)
        stored = {f"{f}/{name}": each for f in _FOLDERS for name, each in archive.arrays(f).items()}
        snapshots = [_snapshot(*migrated(archive.header, stored))]
        for place, own in enumerate(archive.header.get("classes_after", ()), start=1):
            header, folder = archive.header | own, f"class_{place}"
            check_shapes(header, _of_class(shapes, place), archive.file_bytes)
            shared = {name: each for name, each in stored.items() if name.startswith(_SHARED)}
            snapshots.append(_snapshot(header, shared | archive.arrays(folder)))
        check_classes(snapshots)
        return snapshots


def _of_class(shapes: Shapes, place: int) -> Shapes:
    """One class's part of the arrays, under the names that they have in a file of one fit."""
    if not place:
        return {name: shape for name, shape in shapes.items() if not name.startswith("class_")}
    prefix = f"class_{place}/"
    wanted = (name for name in shapes if name.startswith((prefix, *_SHARED)))
    return {name.removeprefix(prefix): shapes[name] for name in wanted}


def _payload(snapshot: Snapshot) -> tuple[Json, Arrays]:
    header, arrays = _training_payload(snapshot.training)
    run_meta, run_arrays = run_payload(snapshot.run)
    settings = dataclasses.asdict(snapshot.settings)
    strategy = settings.pop("strategy")
    del strategy["batch_size"]
    header |= {
        "settings": settings,
        "strategy": strategy | {n: strategy[n]._asdict() for n in _PARTS if strategy[n]},
        "run": run_meta,
        "fingerprint": snapshot.fingerprint,
        "max_draws": snapshot.max_draws,
    }
    return header, arrays | run_arrays | stage_payload(snapshot.last_stage)


def _snapshot(header: Json, arrays: Arrays) -> Snapshot:
    strategy = header["strategy"]
    parts = {name: kind(**strategy[name]) for name, kind in _PARTS.items() if strategy[name]}
    snapshot = Snapshot(
        Settings(**header["settings"], strategy=Strategy(**strategy | parts)),
        _read_training(header, arrays),
        read_run(header["run"], arrays),
        header["fingerprint"],
        header["max_draws"],
        read_stage(arrays),
    )
    check_values(snapshot, arrays)
    return snapshot


def check_savable(training: Training) -> None:
    """Raise an error if the response has labels that a file cannot hold."""
    training.response.to_payload()


def _training_payload(training: Training) -> tuple[Json, Arrays]:
    encoder_meta, encoder_arrays = training.encoder.to_payload()
    response, specification = training.response.to_payload(), training.specification
    by_row = {f"response/{name}": response.pop(name) for name in training.response.row_fields}
    header = {
        "encoder": encoder_meta,
        "outcome": training.response.kind,
        "response": response,
        "notes": list(training.notes),
        "row_noun": training.rows.name,
        "n_left_out": training.n_left_out,
        "specification": {name: getattr(specification, name) for name in _PLAIN}
        | {
            "prior": dataclasses.asdict(specification.prior),
            "known_noise": specification.known_noise._asdict(),
        },
    }
    arrays = {
        "training/x": training.design.x,
        "training/covariates": training.design.covariates,
        "training/groups": training.design.groups,
        "training/y": training.y,
        "training/predictor_weights": training.predictor_weights,
        "training/observation_weights": training.observation_weights,
        "training/rows": np.array(training.rows.tolist()),
    }
    if training.design.gaps is not None:
        arrays["training/gaps"] = training.design.gaps
    if training.sampled is not None:
        arrays["training/sampled"] = training.sampled
    if (scales := specification.scales) is not None:
        arrays |= {f"training/scales/{name}": a for name, a in scales._asdict().items()}
    arrays |= by_row | {f"encoder/{name}": each for name, each in encoder_arrays.items()}
    return header, arrays


def _read_training(header: Json, arrays: Arrays) -> Training:
    def folder(prefix: str) -> Json:
        return {n.removeprefix(prefix): each for n, each in arrays.items() if n.startswith(prefix)}

    own = folder("training/")
    encoder = tables.Encoder.from_payload(header["encoder"], folder("encoder/"))
    stated, scales = header["specification"], folder("training/scales/")
    specification = Specification(
        prior=Prior(**stated["prior"]),
        response=RESPONSES[header["outcome"]].from_payload(
            header["response"] | folder("response/")
        ),
        known_noise=KnownNoise(**stated["known_noise"]),
        scales=Scales(**scales) if scales else None,
        **{name: stated[name] for name in _PLAIN},
    )
    return Training(
        encoder=dataclasses.replace(encoder, older_reading="before" in header["fingerprint"]),
        design=tables.Design(own["x"], own["covariates"], own["groups"], own.get("gaps")),
        specification=specification,
        y=own["y"],
        predictor_weights=own["predictor_weights"],
        observation_weights=own["observation_weights"],
        notes=tuple(header["notes"]),
        rows=pd.Index(own["rows"], name=header["row_noun"]),
        n_left_out=header["n_left_out"],
        sampled=own.get("sampled"),
    )
