"""The scale that an answer is on: its name, and tables that show it."""

import pandas as pd

from agp_jax.posterior.display import Block, as_html, first_few, one_line
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.prediction.units import additive_scale

_OWN_SCALE = "the response's own scale"


def scale_of_effects(fit: Fit) -> str:
    """The name of the scale of curves and contrasts, which undo a transform but not a link."""
    return fit.response.effect_scale or _OWN_SCALE


def scale_of_f(fit: Fit) -> str:
    """The name of the scale on which the parts of f add up."""
    return additive_scale(fit) or _OWN_SCALE


def pilot_note(table: pd.DataFrame | pd.Series) -> list[str]:
    """The label of inclusion probabilities that no draws decided."""
    if not (names := table.attrs.get("from_pilot")):
        return []
    return [
        f"The probability of {first_few([*map(repr, names)])} comes from a pilot fit "
        "and not from draws. It is approximate, and more draws do not settle it."
    ]


def _footer(table: pd.DataFrame | pd.Series) -> list[str]:
    attrs = table.attrs
    lines = [f"On {attrs['scale']}."] if "scale" in attrs else []
    for name, ends in attrs.get("compared", {}).items():
        low, high = (f"{end:.6g}" if isinstance(end, float) else end for end in ends)
        lines.append(one_line(f"{name} goes from {low} to {high}."))
    if names := attrs.get("shrunk"):
        lines.append(
            f"The effect of {', '.join(map(repr, names))} is in doubt, and so is shrunk "
            "towards 0. For an estimate to report, keep it in every draw (`always`)."
        )
    if "pooled" in attrs:
        lines.append(
            f"It is in doubt whether the effect depends on {attrs['pooled']!r}, so the "
            "estimates are shrunk towards one another. The intervals are not."
        )
    return lines + pilot_note(table)


# What pandas derives from these is a plain table, since its values may be on another scale.
class ScaledFrame(pd.DataFrame):
    """A table that prints its `attrs["scale"]`."""

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *_footer(self)])

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()  # type: ignore[misc]
        return table and table + as_html(Block("", _footer(self)))

    def round(self, *args: object, **kwargs: object) -> pd.DataFrame:
        return on_scale(super().round(*args, **kwargs), self.attrs.get("scale"))


class ScaledSeries(pd.Series):
    """One row of a table of effects, which also shows its scale."""

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *_footer(self)])

    def round(self, *args: object, **kwargs: object) -> pd.Series:
        return on_scale(super().round(*args, **kwargs), self.attrs.get("scale"))


def on_scale(table: pd.DataFrame | pd.Series, scale: str | None) -> pd.DataFrame | pd.Series:
    """A copy of a frame or a series that names its scale."""
    named = (ScaledSeries if isinstance(table, pd.Series) else ScaledFrame)(table, copy=True)
    named.attrs = table.attrs | ({"scale": scale} if scale else {})
    return named
