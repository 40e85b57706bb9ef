"""Check a saved fit's shapes against one another, before any array is read."""

import fnmatch
import math
from collections.abc import Mapping

from agp_jax.runtime.limits import room_to_unpack
from agp_jax.tables.kinds import Json

Shapes = Mapping[str, tuple[int, ...]]

# The first pattern that fits a name gives its axes. "..." is any further axes.
_AXES = {
    "training/x": "predictors rows",
    "training/gaps": "predictors rows",
    "training/covariates": "covariates rows",
    "training/groups": "groups rows",
    "training/predictor_weights": "predictors",
    "training/scales/cost": "",
    "training/scales/*": "predictors ...",
    "training/sampled": "sampled",
    "training/y": "rows",
    "training/observation_weights": "rows",
    "training/rows": "rows",
    "response/*": "rows",
    "encoder/filling/s*": "fillings sources",
    "encoder/filling/levels": "fillings sources",
    "encoder/filling/*": "fillings",
    "encoder/*": "predictors",
    "run/states/extras/warps": "chains predictors",
    "run/states/tuning/importance": "chains predictors",
    "run/states/tuning/sites/rounds": "chains",
    "run/states/tuning/sites/*": "chains sampled",
    "run/*/structure/predictors": "components places",
    "run/*/structure/mask": "components places",
    "run/*/structure/offsets": "components places",
    "run/*/extras/warps": "components places",
    "run/*/structure/rho_index": "components",
    "run/*/structure/lambda_index": "components",
    "run/*/extras/roughness": "components",
    "run/*/extras/intercepts": "groups",
    "run/*/extras/wild": "sampled",
    "run/*/latent": "sampled",
    "run/*/structure/linear_index": "",
    "run/*/tau": "",
    "run/draws/noise_variance": "",
    "run/draws/log_*": "",
    "run/*": "...",
    "last_stage/base/predictors": "components places",
    "last_stage/base/lambdas": "components places",
    "last_stage/base/r*": "components",
    "last_stage/base/stand_ins": "copies couples",
    "last_stage/base/chances": "copies",
    "last_stage/base/warps": "predictors",
    "last_stage/sites/chances": "rows classes",
    "last_stage/sites/unit*": "",
    "last_stage/sites/parameters": "parameters",
    "last_stage/sites/*": "rows",
    "last_stage/candidates/members": "candidates triples",
    "last_stage/candidates/widths": "triples",
    "last_stage/candidates/lambdas": "shapes",
    "last_stage/candidates/rho": "sizes",
    "last_stage/draws/states": "chains sweeps candidates",
    "last_stage/draws/*": "chains sweeps",
    "last_stage/anchors": "anchors",
}
_MAY_BE_NONE = {"covariates", "groups", "draws", "candidates", "copies", "fillings"}
# The prior's tables take some 64 bytes for each place that a component may have, so this is 1 GiB.
_MOST_PLACES = 2**24


def check_shapes(header: Json, shapes: Shapes, file_bytes: int) -> None:
    settings = header["settings"]
    prior = header["specification" if header["format"] >= 4 else "settings"]["prior"]
    n_components, size = prior["max_components"], prior["max_component_size"]
    if n_components * size > _MOST_PLACES:
        raise ValueError(f"its prior has {n_components:,} components of {size:,} predictors")
    known = {
        "chains": (settings["n_chains"], "the header"),
        "couples": (2, "the format"),
        "triples": (3, "the format"),
        "components": (n_components, "the header"),
    }
    sampled = "sampled" if "training/sampled" in shapes else "rows"
    for name, shape in shapes.items():
        axes = [sampled if axis == "sampled" else axis for axis in _axes_of(name)]
        fixed = [axis for axis in axes if axis != "..."]
        if len(shape) < len(fixed) or (len(shape) > len(fixed) and axes == fixed):
            raise ValueError(f"{name} has shape {shape}, but needs ({', '.join(axes)})")
        for axis, length in zip(fixed, shape, strict=False):
            expected, source = known.setdefault(axis, (length, name))
            if length != expected:
                raise ValueError(f"{name} has {length:,} {axis}, but {source} has {expected:,}")
            if not length and axis not in _MAY_BE_NONE:
                raise ValueError(f"{name} has no {axis}")
    # A file of format 1 gains a byte for each row in each draw.
    gained = math.prod(known[axis][0] for axis in ("chains", "draws", sampled))
    if gained > room_to_unpack(file_bytes):
        raise ValueError(f"its draws would take {gained / 2**30:,.1f} GiB")


def _axes_of(name: str) -> list[str]:
    fitting = (axes for pattern, axes in _AXES.items() if fnmatch.fnmatchcase(name, pattern))
    axes = next(fitting, "...").split()
    if name.startswith("run/") and "chains" not in axes:
        return ["chains", *(["draws"] if name.startswith("run/draws/") else []), *axes]
    return axes
