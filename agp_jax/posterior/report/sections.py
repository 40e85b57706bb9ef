"""What the report holds, for a reader who has neither Python nor the data."""

import importlib.metadata
from collections.abc import Iterable, Sequence

from agp_jax.posterior.answers import Answers
from agp_jax.posterior.class_answers import ClassAnswers
from agp_jax.posterior.display import Block
from agp_jax.posterior.plots import Plots
from agp_jax.posterior.plots.style import on_one_scale
from agp_jax.posterior.report import wording
from agp_jax.posterior.report.page import Item, Picture, Warned, new_axes
from agp_jax.posterior.scales import scale_of_effects, scale_of_f
from agp_jax.posterior.summary import rows_used
from agp_jax.runtime.device import on_device

_MOST_CURVES, _MOST_SURFACES, _MOST_NAMED, _MOST_ROWS = 10, 2, 8, 20
_LEAST_STRENGTH, _LEAST_PROBABILITY = 0.005, 0.1


class Sections:
    def __init__(self, posterior: Answers, validation: Block | None) -> None:
        self._posterior, self._fit, self._plot = posterior, posterior._fit, Plots(posterior)
        self._parts, self._validation = posterior.summary()._parts, validation
        self._leading = self._fit.names(posterior._leading(_MOST_CURVES))
        self._problems = posterior.diagnostics().problems
        self.title = f"{self._fit.response.task.capitalize()} of {self._fit.response.name}"

    def all(self) -> dict[str, Sequence[Item]]:
        sections: dict[str, Sequence[Item]] = {
            "In brief": self._brief(),
            "What was fitted": self._fitted(),
            "What matters": self._matters(),
            "The effects": self._effects(),
            "How well it predicts": self._predicts(),
            "Cautions": self._cautions(),
        }
        return _with_terms(sections)

    def _brief(self) -> list[Item]:
        parts, selected = self._parts, self._posterior._selected(self._fit.model.n_predictors)
        if selected:
            found = f"The data point to an effect of {_listed(self._fit.names(selected))}."
        elif self._leading:
            found = f"No one predictor stands out, but the fit leans on {_listed(self._leading)}."
        else:
            found = "The data show no clear effect of any predictor."
        skill = self._validation.sentences[:1] if self._validation else parts.skill
        warnings = [
            Warned(parts.verdict if self._problems else Block("")),
            Warned(parts.cautions),
        ]
        used = [wording.LEFT_OUT.format(rows=rows_used(self._fit))] * bool(self._fit.n_left_out)
        return [Block("", [*used, found, *skill]), *warnings]

    def _fitted(self) -> list[Item]:
        encoder, sentences = self._fit.encoder, list(self._parts.heading.sentences)
        if covariates := [j for j in encoder.adjusted if j not in encoder.groups]:
            sentences.append(f"It always adjusts for {_listed(self._fit.names(covariates))}.")
        if encoder.groups:
            groups = _listed(self._fit.names(encoder.groups))
            sentences.append(f"Rows with the same {groups} share a random intercept.")
        version = f"Written by agp-jax {importlib.metadata.version('agp-jax')}."
        return [Block("", [wording.METHOD, *sentences, version])]

    def _matters(self) -> list[Item]:
        parts, plot, pictures = self._parts, self._plot, []
        scale = wording.SCALE.format(scale=scale_of_f(self._fit))
        if self._posterior.inclusion_probabilities.max() >= _LEAST_PROBABILITY:
            pictures.append(Picture(plot.inclusion(top=12, ax=new_axes()), wording.INCLUSION))
        if not parts.important.is_empty:
            pictures.append(
                Picture(plot.dependence(top=12, ax=new_axes()), wording.DEPENDENCE + scale)
            )
        if self._leading:  # shares of a function that is level would mean nothing
            pictures.append(Picture(plot.sensitivity(ax=new_axes()), wording.SENSITIVITY + scale))
        pictures.append(Picture(plot.interactions(ax=new_axes()), wording.INTERACTIONS + scale))
        tables = parts.predictors, parts.important, parts.sets, parts.groups, parts.pairs
        return [*tables, pictures, parts.signal]

    def _effects(self) -> list[Item]:
        plot, names = self._plot, self._leading
        on = f"on {scale_of_effects(self._fit)}"
        curves = [
            Picture(plot.effect(n, ax=new_axes()), f"The effect of {n}, {on}.") for n in names
        ]
        on_one_scale([each.ax for each in curves])
        pairs = self._posterior.interactions().sort_values("strength", ascending=False)
        pairs = pairs[(pairs["probability"] > 0.5) & (pairs["strength"] >= _LEAST_STRENGTH)]
        surfaces = [
            Picture(
                plot.effect(*pair, ax=new_axes()), f"The effect of {_listed(pair)} together, {on}."
            )
            for pair in pairs[["first", "second"]].head(_MOST_SURFACES).to_numpy()
        ]
        table = self._posterior.adjustments()
        meaning = wording.ADJUSTMENTS.format(scale=table.attrs["scale"])
        adjusted = Block("Covariates", [meaning] * (len(table) > 0), table)
        introduction = Block("", [wording.CURVES if curves else wording.NO_CURVES])
        return [introduction, curves, surfaces, adjusted]

    def _predicts(self) -> list[Item]:
        response, plot, brier = self._fit.response, self._plot, None
        meaning = wording.PREDICTIONS if response.event is None else wording.CALIBRATION
        pictures = [Picture(plot.predictions(ax=new_axes()), meaning)]
        if hasattr(response, "survival"):
            pictures.append(Picture(plot.calibration(ax=new_axes()), wording.CALIBRATION))
            pictures.append(Picture(plot.survival(ax=new_axes()), wording.SURVIVAL))
            brier = self._posterior.brier_score().drop(columns="rows")
        left_out = Block("Leave-one-out (optimistic)", self._parts.skill, brier)
        return [self._validation or Block("", [wording.NOT_HELD_OUT]), left_out, pictures]

    def _cautions(self) -> list[Item]:
        parts, outliers = self._parts, self._posterior.outliers()
        title = f"Outliers ({min(len(outliers), _MOST_ROWS)} of {len(outliers):,})"
        listed = Block(title, [wording.OUTLIERS] * (len(outliers) > 0), outliers.head(_MOST_ROWS))
        always = Block("As with any such model", wording.ALWAYS)
        return [parts.verdict, parts.cautions, listed, parts.notes, always]


def class_sections(
    answers: ClassAnswers, validation: Block | None
) -> tuple[str, dict[str, Sequence[Item]]]:
    """The title, and a section for each class after one on them all."""
    overall, problems = answers._heading, answers.diagnostics().problems
    sections: dict[str, Sequence[Item]] = {
        "In brief": [
            overall._replace(title=""),
            validation or Block("", [wording.NOT_HELD_OUT]),
            Warned(Block("Do not rely on this run yet", problems)),
            Warned(Block("Check the data", answers._cautions())),
        ]
    }
    for label, posterior in answers._by_label:
        with on_device(posterior._device):
            own = Sections(posterior, None)
            items = [own._brief()[0], *own._matters(), *own._effects(), *own._predicts()[1:]]
            sections[f"{label} against the rest"] = [*items, *own._cautions()[:-1]]
    sections["What was fitted"] = [Block("", [wording.METHOD, *wording.ALWAYS])]
    return overall.title, _with_terms(sections)


def _with_terms(sections: dict[str, Sequence[Item]]) -> dict[str, Sequence[Item]]:
    blocks = (each for items in sections.values() for each in items if isinstance(each, Block))
    text = " ".join(sentence for block in blocks for sentence in block.sentences)
    terms = [meaning for key, meaning in wording.GLOSSARY.items() if key in text]
    return sections | {"Terms": [Block("", terms)]}


def _listed(names: Iterable[str]) -> str:
    shown = list(names)
    if len(shown) > _MOST_NAMED:
        shown[_MOST_NAMED - 1 :] = [f"{len(shown) - _MOST_NAMED + 1:,} more"]
    return " and ".join(filter(None, (", ".join(shown[:-1]), shown[-1])))
