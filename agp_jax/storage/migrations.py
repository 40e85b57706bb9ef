"""The format's number, and how older files are brought up to it."""

import re

import numpy as np

from agp_jax.tables.kinds import Json

FORMAT = 4  # raised whenever a saved field is added or changed, with a migration here

Arrays = dict[str, np.ndarray]

# What format 1 fixed, and format 2 lets a prior choose.
FORMAT_1_PRIOR: Json = {
    "interaction_growth": 0.0,
    "roughness_weights": (1.0,),
    "warp_weights": (1.0,),
    "nonlinear_grid": (0.0,),
    "nonlinear_rates": (0.4, 1.0, 2.5),
    "nonlinear_main_predictors": 100,
    "wild_rate": 0.0,
}


# What format 2 fixed, and format 3 lets a prior choose.
FORMAT_2_PRIOR: Json = {
    "wild_bounded": False,
    "flat_covariates": False,
    "nonlinear_contrast": 0.0,
    "scale_spread": 0.0,
}


# What format 3 fixed, and format 4 lets a prior choose.
FORMAT_3_PRIOR: Json = {"gentle_probit": False, "linear_by_rank": False}


def migrated(header: Json, arrays: Arrays) -> tuple[Json, Arrays]:
    """The contents of a file of any format, as the present one has them."""
    if header["format"] == 1:
        header, arrays = _header_from_1(header), arrays | _arrays_from_1(arrays)
    if header["format"] <= 2:
        header = _header_from_2(header, arrays)
    if header["format"] <= 3:
        header = _header_from_3(header)
        arrays = {k.replace("/leanings", "/inclusion_evidence"): v for k, v in arrays.items()}
    return header, arrays


def _header_from_3(header: Json) -> Json:
    # Format 3 recorded the rows that were left out only in its notes.
    counts = (re.match(r"Left out ([\d,]+) (repeated )?row", note) for note in header["notes"])
    settings, strategy = dict(header["settings"]), dict(header["strategy"])
    specification = {
        name: strategy.pop(name) for name in ("has_nonlinear", "uneven_noise", "calibrates")
    }
    for part, gone in (("schedule", "has_dmtm"), ("search", "rehearsal")):
        strategy[part] = strategy[part] and {k: v for k, v in strategy[part].items() if k != gone}
    specification |= {"pilot_rows": strategy.pop("survey_rows")}
    specification |= {"prior": settings.pop("prior") | FORMAT_3_PRIOR}
    return header | {
        "settings": settings | {"repeated_rows": "auto"},
        "strategy": strategy | {"has_slow_float64": False},
        "fingerprint": header["fingerprint"] | {"prior": "format 3"},
        "specification": specification | {"known_noise": header["known_noise"]},
        "n_left_out": sum(int(count[1].replace(",", "")) for count in counts if count),
        # It counted the draws of chains on a subset, which no answer reads any more.
        "max_draws": None if strategy["sampled_rows"] else header["max_draws"],
    }


def _header_from_2(header: Json, arrays: Arrays) -> Json:
    settings = dict(header["settings"])
    strategy = {name: settings.pop(name) for name in ("rank", "init", "n_warmup", "n_draws")}
    strategy |= dict.fromkeys(["search", "schedule", "most_draws", "survey_rows", "sampled_rows"])
    # Format 2 marked uneven noise by overwriting the user's rate, so the default is restored.
    is_uneven = settings["prior"]["wild_rate"] == 1e-30
    if is_uneven:
        settings["prior"] = settings["prior"] | {"wild_rate": 1e-3}
    settings["prior"] = settings["prior"] | FORMAT_2_PRIOR
    strategy |= {"uneven_noise": is_uneven, "has_nonlinear": True, "calibrates": False}
    is_unweighted = (arrays["training/observation_weights"] == 1).all()
    return header | {
        "settings": settings,
        "strategy": strategy,
        "known_noise": {"weight": 1.0 if is_unweighted else None},
        "fingerprint": {"before": "format 3"} | header["fingerprint"],
    }


def _header_from_1(header: Json) -> Json:
    settings, response = dict(header["settings"]), dict(header["response"])
    classes = header["classes"]
    del settings["batch_size"], response["is_constant"]
    return header | {
        "settings": settings | {"prior": settings["prior"] | FORMAT_1_PRIOR},
        "outcome": "binary" if classes else "continuous",
        "response": {"name": response["name"], "class_weights": None, **classes}
        if classes
        else response,
        "fingerprint": {"step": header["fingerprint"]["step"], "defaults": "format 1"},
        "run": header["run"] | {"warmup_start": 0},
        "row_noun": None,
        "max_draws": None,
    }


def _arrays_from_1(arrays: Arrays) -> Arrays:
    p, n = arrays["training/x"].shape
    added = {"training/rows": np.arange(n), "training/groups": np.empty((0, n))}
    for folder in ("run/draws", "run/states"):
        *leading, k, width = arrays[f"{folder}/structure/mask"].shape
        fields = {
            "roughness": np.zeros((*leading, k), np.int64),
            "warps": np.zeros((*leading, *((k, width) if "draws" in folder else (p,))), np.int8),
            "nonlinear_index": np.zeros(leading, np.int64),
            "rate_index": np.zeros(leading, np.int64),
            "wild": np.zeros((*leading, n), np.int8),
        }
        added |= {f"{folder}/extras/{name}": zeros for name, zeros in fields.items()}
    return added
