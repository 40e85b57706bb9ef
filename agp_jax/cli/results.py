"""The files that `agp-jax fit --out` writes."""

from collections.abc import Callable, Collection
from pathlib import Path

import pandas as pd

from agp_jax import readers
from agp_jax.cli.folder import MODEL_FILE, SUMMARY_FILE, checkpoint_in, replacing
from agp_jax.cli.validation import Validation
from agp_jax.estimator.base import AGPEstimator
from agp_jax.fitting.devices import running_on
from agp_jax.posterior import ClassPosteriors, Posterior
from agp_jax.posterior.display import as_text
from agp_jax.posterior.scales import on_scale, scale_of_effects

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


def write_results(
    estimator: AGPEstimator, validation: Validation | None, folder: Path, inputs: Collection[Path]
) -> None:
    """Write every result in place of an earlier run's, or none if any fails."""
    posterior, block = estimator.posterior_, validation and validation.block
    has_classes = isinstance(posterior, ClassPosteriors)
    figures = (*_FIGURES, *_SURVIVAL_FIGURES)
    optional = [_VALIDATION_FILE, *(f"{name}.png" for name in figures)]
    optional += [path.name for name in figures for path in folder.glob(f"class_[0-9]*_{name}.png")]
    with replacing(folder, optional, inputs) as stage, running_on(estimator.device):
        text = f"{posterior.summary()}\n" + (f"\n{as_text(block)}\n" if block else "")
        stage(SUMMARY_FILE).write_text(text, encoding="utf-8")
        tables = posterior._stacked(_tables) if has_classes else _tables(posterior)
        for name, table in tables.items():
            readers.write_csv(table, stage(f"{name}.csv"))
        if validation:
            readers.write_csv(validation.predictions, stage(_VALIDATION_FILE))
        _write_pictures(posterior, validation, stage)
        # The model is saved again, since a failed checkpoint only warns. Saving it in place keeps
        # its access list.
        is_in_place = checkpoint_in(folder).name == MODEL_FILE
        estimator.save(folder / MODEL_FILE if is_in_place else stage(MODEL_FILE))


def _tables(posterior: Posterior) -> dict[str, pd.DataFrame]:
    tables = posterior.tables() | {
        "effects": on_scale(_curves(posterior), scale_of_effects(posterior._fit)),
        "sensitivity": posterior.sensitivity(),
        "adjustments": posterior.adjustments(),
    }
    # The scales get a file of their own, since programs rely on the other files' columns.
    scales = [
        (f"{n}.csv", each.attrs["scale"]) for n, each in tables.items() if "scale" in each.attrs
    ]
    return tables | {"scales": pd.DataFrame(scales, columns=["file", "scale"])}


def _curves(posterior: Posterior) -> pd.DataFrame:
    """The effect curves of the leading predictors, or of all if they are few, in one table."""
    fit, most_curves = posterior._fit, 30
    every = [j for j, is_predictor in enumerate(fit.encoder.selectable) if is_predictor]
    others = every if len(every) <= most_curves else []
    rows = [
        (name, *row)
        for name in fit.names(dict.fromkeys([*posterior._leading(most_curves), *others]))
        for row in posterior.effect(name).itertuples()
    ]
    return pd.DataFrame(rows, columns=["predictor", "value", "effect", "lower", "upper"])


def _write_pictures(
    posterior: Posterior | ClassPosteriors,
    validation: Validation | None,
    stage: Callable[[str], Path],
) -> None:
    # Imported here, since they are slow to load and the other commands draw nothing.
    from matplotlib import pyplot

    from agp_jax.posterior.plots.style import is_blank
    from agp_jax.posterior.report import report_html

    pyplot.switch_backend("agg")  # opens no window and needs no display
    if isinstance(posterior, Posterior):
        drawn = {"": posterior}
    else:
        drawn = {f"class_{k}_": each for k, each in enumerate(posterior._posteriors, start=1)}
    for prefix, each in drawn.items():
        for name in (*_FIGURES, *_SURVIVAL_FIGURES * hasattr(each._fit.response, "survival")):
            figure = getattr(each.plot, name)().figure
            if not is_blank(figure):
                figure.savefig(stage(f"{prefix}{name}.png"), dpi=150)
            pyplot.close(figure)
    page = report_html(posterior, validation.block if validation else None)
    stage("report.html").write_text(page, encoding="utf-8")
