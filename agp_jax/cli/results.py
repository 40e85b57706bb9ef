"""The folder that `agp-jax fit --out` fills."""

from pathlib import Path

from agp_jax import readers
from agp_jax.posterior import Posterior

MODEL_FILE = "model.agp"
_FIGURES = (
    "overview",
    "inclusion",
    "dependence",
    "coefficients",
    "interactions",
    "effects",
    "predictions",
)
_DOTS_PER_INCH = 150


def write_results(posterior: Posterior, folder: Path) -> None:
    (folder / "summary.txt").write_text(f"{posterior.summary()}\n", encoding="utf-8")
    for name, table in posterior.tables().items():
        readers.write_csv(table, folder / f"{name}.csv")
    _write_figures(posterior, folder)


def _write_figures(posterior: Posterior, folder: Path) -> None:
    # Imported here, since it is slow to load and the other commands draw nothing.
    from matplotlib import pyplot

    pyplot.switch_backend("agg")  # opens no window and needs no display
    for name in _FIGURES:
        figure = getattr(posterior.plot, name)().figure
        figure.savefig(folder / f"{name}.png", dpi=_DOTS_PER_INCH)
        pyplot.close(figure)
