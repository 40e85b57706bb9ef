"""The files that `agp-jax fit --out` writes."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import pandas as pd

from agp_jax import readers
from agp_jax.cli.folder import MODEL_FILE, SUMMARY_FILE, checkpoint_in, replacing
from agp_jax.cli.validation import Validation
from agp_jax.posterior import Posterior
from agp_jax.posterior.display import as_text
from agp_jax.posterior.scales import on_scale, scale_of_effects
from agp_jax.runtime.device import on_device

_FIGURES = (
    "overview",
    "inclusion",
    "dependence",
    "coefficients",
    "interactions",
    "effects",
    "predictions",
    "sensitivity",
)
_SURVIVAL_FIGURES = "survival", "calibration"
_VALIDATION_FILE = "cross_validation.csv"
_DOTS_PER_INCH = 150
_MOST_CURVES = 30


def write_results(
    estimator: Any, validation: Validation | None, folder: Path, inputs: Collection[Path]
) -> None:
    """All of them, in place of an earlier run's, or else none."""
    posterior, block = estimator.posterior_, validation and validation.block
    optional = [_VALIDATION_FILE, *(f"{name}.png" for name in (*_FIGURES, *_SURVIVAL_FIGURES))]
    with replacing(folder, optional, inputs) as stage, on_device(posterior._device):
        text = f"{posterior.summary()}\n" + (f"\n{as_text(block)}\n" if block else "")
        stage(SUMMARY_FILE).write_text(text, encoding="utf-8")
        for name, table in _tables(posterior).items():
            readers.write_csv(table, stage(f"{name}.csv"))
        if validation:
            readers.write_csv(validation.predictions, stage(_VALIDATION_FILE))
        _write_pictures(posterior, validation, stage)
        # Again, since a checkpoint that fails only warns. In place, it keeps its access list.
        is_in_place = checkpoint_in(folder).name == MODEL_FILE
        estimator.save(folder / MODEL_FILE if is_in_place else stage(MODEL_FILE))


def _tables(posterior: Posterior) -> dict[str, pd.DataFrame]:
    tables = posterior.tables() | {
        "effects": on_scale(_curves(posterior), scale_of_effects(posterior._fit)),
        "sensitivity": posterior.sensitivity(),
        "adjustments": posterior.adjustments(),
    }
    # In a file of their own, since programs rely on the others' columns.
    scales = [
        (f"{n}.csv", each.attrs["scale"]) for n, each in tables.items() if "scale" in each.attrs
    ]
    return tables | {"scales": pd.DataFrame(scales, columns=["file", "scale"])}


def _curves(posterior: Posterior) -> pd.DataFrame:
    """One below another: those that the report would draw, or in a narrow table all."""
    fit = posterior._fit
    every = [j for j, is_predictor in enumerate(fit.encoder.selectable) if is_predictor]
    others = every if len(every) <= _MOST_CURVES else []
    rows = [
        (name, *row)
        for name in fit.names(dict.fromkeys([*posterior._leading(_MOST_CURVES), *others]))
        for row in posterior.effect(name).itertuples()
    ]
    return pd.DataFrame(rows, columns=["predictor", "value", "effect", "lower", "upper"])


def _write_pictures(
    posterior: Posterior, validation: Validation | None, stage: Callable[[str], Path]
) -> None:
    # Imported here, since they are slow to load and the other commands draw nothing.
    from matplotlib import pyplot

    from agp_jax.posterior.plots.style import is_blank
    from agp_jax.posterior.report import report_html

    pyplot.switch_backend("agg")  # opens no window and needs no display
    for name in (*_FIGURES, *_SURVIVAL_FIGURES * hasattr(posterior._fit.response, "survival")):
        figure = getattr(posterior.plot, name)().figure
        if not is_blank(figure):
            figure.savefig(stage(f"{name}.png"), dpi=_DOTS_PER_INCH)
        pyplot.close(figure)
    page = report_html(posterior, validation.block if validation else None)
    stage("report.html").write_text(page, encoding="utf-8")
