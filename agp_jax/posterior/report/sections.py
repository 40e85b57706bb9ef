"""What the report holds, for a reader who has neither Python nor the data."""

import importlib.metadata
from collections.abc import Sequence

from agp_jax.posterior.answers import Answers
from agp_jax.posterior.class_answers import ClassAnswers
from agp_jax.posterior.display import Block
from agp_jax.posterior.plots import Plots
from agp_jax.posterior.plots.predictors import LEAST_SHOWN
from agp_jax.posterior.plots.style import on_one_scale
from agp_jax.posterior.prediction.mean_outcome import mean_outcome
from agp_jax.posterior.report import wording
from agp_jax.posterior.report.findings import findings, reported_time, what_is_predicted
from agp_jax.posterior.report.page import Item, Picture, Warned, new_axes
from agp_jax.posterior.scales import scale_of_f
from agp_jax.posterior.selection.structures import strong_pairs
from agp_jax.posterior.summary import MOST_ROWS
from agp_jax.runtime.device import chosen_device, on_device


class Sections:
    """The sections of the report on one posterior."""

    def __init__(self, posterior: Answers, validation: Block | None) -> None:
        self._posterior, self._fit, self._plot = posterior, posterior._fit, Plots(posterior)
        self._parts, self._validation = posterior.summary()._parts, validation
        self._leading = self._fit.names(posterior._leading(top=10))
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
        fit, parts, found = self._fit, self._parts, findings(self._posterior)
        opening = [" ".join([what_is_predicted(fit), *[wording.LEFT_OUT] * bool(fit.n_left_out)])]
        if not self._leading:
            opening.append("The data show no clear effect of any predictor.")
        elif not self._posterior._selected(1):
            names = wording.listed(self._leading)
            opening.append(f"No one predictor stands out, but the fit leans on {names}.")
        skill = self._validation.sentences[:1] if self._validation else parts.skill
        return [
            Block("", opening),
            Warned(parts.verdict if self._problems else Block("")),
            Block("What was found", found and [wording.FINDINGS, *found]),
            Block("Accuracy", skill),
            Warned(parts.cautions),
        ]

    def _fitted(self) -> list[Item]:
        # The page gives effects in the outcome's own units, whatever scale the summary has them on.
        sentences = [
            each for each in self._parts.heading.sentences if not each.startswith("Effects")
        ]
        encoder = self._fit.encoder
        if covariates := [j for j in encoder.adjusted if j not in encoder.groups]:
            sentences.append(
                f"It always adjusts for {wording.listed(self._fit.names(covariates))}."
            )
        if encoder.groups:
            groups = wording.listed(self._fit.names(encoder.groups))
            sentences.append(f"Rows with the same {groups} share a random intercept.")
        version = f"Written by agp-jax {importlib.metadata.version('agp-jax')}."
        return [Block("", [wording.METHOD, *sentences, version])]

    def _matters(self) -> list[Item]:
        parts, plot, pictures = self._parts, self._plot, []
        scale = wording.SCALE.format(scale=scale_of_f(self._fit))
        if self._posterior.inclusion_probabilities.max() >= LEAST_SHOWN:
            pictures.append(Picture(plot.inclusion(top=12, ax=new_axes()), wording.INCLUSION))
        if not parts.important.is_empty:
            pictures.append(
                Picture(plot.dependence(top=12, ax=new_axes()), wording.DEPENDENCE + scale)
            )
        if self._leading:  # shares of a function that is level would mean nothing
            pictures.append(Picture(plot.sensitivity(ax=new_axes()), wording.SENSITIVITY + scale))
        pictures.append(Picture(plot.interactions(ax=new_axes()), wording.INTERACTIONS + scale))
        tables = parts.predictors, parts.important, parts.sets, parts.groups, parts.pairs
        # The evidence column allows for the Monte Carlo error, and a phone has no room for both.
        narrow = (
            each
            if each.table is None
            else each._replace(table=each.table.drop(columns="mc_error", errors="ignore"))
            for each in tables
        )
        return [*narrow, pictures, parts.signal]

    def _effects(self) -> list[Item]:
        plot, names = self._plot, self._leading
        time = reported_time(self._fit)
        outcome = mean_outcome(self._fit, time).name

        def picture(*shown: str) -> Picture:
            ax = plot.effect(*shown, scale="response", time=time, ax=new_axes())
            return Picture(ax, f"{outcome[0].upper()}{outcome[1:]}, by {wording.listed(shown)}.")

        curves = [picture(name) for name in names]
        on_one_scale([each.ax for each in curves])
        pairs = self._posterior.interactions().sort_values("strength", ascending=False)
        surfaces = [picture(*each) for each in strong_pairs(pairs)[:2]]
        table = self._posterior.adjustments()
        meaning = wording.ADJUSTMENTS.format(scale=table.attrs["scale"])
        adjusted = Block("Covariates", [meaning] * (len(table) > 0), table)
        introduction = Block(
            "", [wording.CURVES.format(outcome=outcome) if curves else wording.NO_CURVES]
        )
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
        title = f"Outliers ({min(len(outliers), MOST_ROWS)} of {len(outliers):,})"
        listed = Block(title, [wording.OUTLIERS] * (len(outliers) > 0), outliers.head(MOST_ROWS))
        always = Block("As with any such model", wording.ALWAYS)
        return [parts.verdict, parts.cautions, listed, parts.notes, always]


def class_sections(
    answers: ClassAnswers, validation: Block | None
) -> tuple[str, dict[str, Sequence[Item]]]:
    """The title, and a section for each class after one on them all."""
    overall, problems = answers._heading, answers.diagnostics().problems
    brief: list[Item] = [
        overall._replace(title=""),
        validation or Block("", [wording.NOT_HELD_OUT]),
        Warned(Block("Do not rely on this run yet", problems)),
        Warned(Block("Check the data", answers._cautions())),
    ]
    sections: dict[str, Sequence[Item]] = {"In brief": brief}
    for label, posterior in answers._by_label:
        with on_device(chosen_device() or posterior._device):
            own = Sections(posterior, None)
            items = [*own._matters(), *own._effects(), *own._predicts()[1:]]
            brief.append(Block(f"What tells {label} apart", findings(posterior)))
            sections[f"{label} against the rest"] = [*items, *own._cautions()[:-1]]
    sections["What was fitted"] = [Block("", [wording.METHOD, *wording.ALWAYS])]
    return overall.title, _with_terms(sections)


def _with_terms(sections: dict[str, Sequence[Item]]) -> dict[str, Sequence[Item]]:
    """Add a last section that explains the terms which these use."""
    items = (getattr(each, "block", each) for own in sections.values() for each in own)
    blocks = (each for each in items if isinstance(each, Block))
    text = " ".join(
        " ".join([each.title, *each.sentences, *(() if each.table is None else each.table)])
        for each in blocks
        if not each.is_empty
    )
    terms = [meaning for key, meaning in wording.GLOSSARY.items() if key in text]
    return sections | {"Terms": [Block("", sorted(terms, key=str.casefold))]}
