"""Convert a run and its last stage to and from the entries that docs/file-format.md lists."""

from typing import Any

import numpy as np

from agp_jax.model import state
from agp_jax.model.state import Exchanges, Extras, Repertoire, State, Structure, Tuning
from agp_jax.posterior.draws.last_stage import Base, CandidateDraws, Candidates, LastStage, Sites
from agp_jax.sampling.run import Draws, Run
from agp_jax.tables.kinds import Json

_SCALARS = ("iteration", "n_warmup", "n_draws", "thin", "seed", "review", "warmup_start")
_ARRAYS = ("warmup_scores", "deficits", "restarted_from")
_NESTED = {
    "structure": Structure,
    "tuning": Tuning,
    "extras": Extras,
    "repertoire": Repertoire,
    "exchanges": Exchanges,
    "parts": Repertoire,
    "sites": state.Sites,
}
_STAGE = {"base": Base, "sites": Sites, "candidates": Candidates, "draws": CandidateDraws}


def run_payload(run: Run) -> tuple[Json, dict[str, np.ndarray]]:
    """The header's "run" entry, and the arrays under run/."""
    meta = {name: getattr(run, name) for name in _SCALARS}
    meta["moves"] = {name: np.asarray(counts).tolist() for name, counts in run.moves.items()}
    arrays = {f"run/{name}": np.asarray(getattr(run, name)) for name in _ARRAYS}
    return meta, arrays | _flatten(run.draws, "run/draws") | _flatten(run.states, "run/states")


def read_run(meta: Json, arrays: dict[str, np.ndarray]) -> Run:
    fields = {name: meta[name] for name in _SCALARS}
    fields |= {name: arrays[f"run/{name}"] for name in _ARRAYS}
    return Run(
        draws=_read(Draws, arrays, "run/draws"),
        states=_read(State, arrays, "run/states"),
        moves={name: np.array(counts) for name, counts in meta["moves"].items()},
        **fields,
    )


def stage_payload(stage: LastStage | None) -> dict[str, np.ndarray]:
    """The arrays under last_stage/."""
    parts = {name: getattr(stage, name) for name in (*_STAGE, "anchors")} if stage else {}
    return _flatten(parts, "last_stage")


def read_stage(arrays: dict[str, np.ndarray]) -> LastStage | None:
    if not any(name.startswith("last_stage/") for name in arrays):
        return None
    parts = {name: _read(kind, arrays, f"last_stage/{name}") for name, kind in _STAGE.items()}
    return LastStage(**parts, anchors=arrays.get("last_stage/anchors"))


def _flatten(record: Any, folder: str) -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = {}
    for field, value in (record if isinstance(record, dict) else record._asdict()).items():
        if isinstance(value, tuple | dict):
            arrays |= _flatten(value, f"{folder}/{field}")
        elif value is not None:
            arrays[f"{folder}/{field}"] = np.asarray(value)
    return arrays


def _read(kind: Any, arrays: dict[str, np.ndarray], folder: str) -> Any:
    def read(field: str) -> Any:
        name = f"{folder}/{field}"
        if inner := [each for each in arrays if each.startswith(f"{name}/")]:
            if field in _NESTED:
                return _read(_NESTED[field], arrays, name)
            return {each.removeprefix(f"{name}/"): arrays[each] for each in inner}
        is_optional = field == "latent" or field in kind._field_defaults
        return arrays.get(name) if is_optional else arrays[name]

    return kind(**{field: read(field) for field in kind._fields})
