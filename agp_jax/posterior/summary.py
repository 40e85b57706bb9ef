"""One page: how well the model predicts, where the signal is, and whether to trust the run."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from agp_jax.posterior.checks.cautions import between_groups_only, cautions
from agp_jax.posterior.checks.diagnostics import Diagnostics
from agp_jax.posterior.display import Block, Displayed, first_few, number
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.effects.importance import importance_table
from agp_jax.posterior.effects.variance import Shares
from agp_jax.posterior.prediction.units import additive_scale, is_curved, model_scale
from agp_jax.posterior.scales import pilot_note, scale_of_f
from agp_jax.posterior.selection import inclusion, structures
from agp_jax.posterior.selection.credible_sets import credible_sets
from agp_jax.posterior.skill import skill
from agp_jax.tables.messages import counted

MOST_ROWS = 20  # A table of this many rows fits on one screen.
_REAL_SHARE = 0.05  # Dense terms with less of the variance are too small to remark on.
_IN_DOUBT = (
    "An undecided predictor may not be selected by another run. The effect of any that is not "
    "clear is shrunk towards 0. For an estimate to report, keep it in every draw (`always`)."
)
_NONE_SELECTED = (
    "None. Every chain can miss predictors that act only together; more chains make that rarer."
)


class Parts(NamedTuple):
    """The summary's blocks by name, for the report to arrange in its own way."""

    heading: Block
    skill: list[str]
    signal: Block
    cautions: Block
    important: Block
    predictors: Block
    sets: Block
    groups: Block
    pairs: Block
    verdict: Block
    notes: Block


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Summary(Displayed):
    """The main findings of a fit. Print it, or end a notebook cell with it."""

    _parts: Parts

    def _blocks(self) -> list[Block]:
        heading, skill, *others = self._parts
        size, *scales = heading.sentences
        first = heading._replace(sentences=[size, *skill, *scales])
        return [first, *(each for each in others if isinstance(each, Block))]


def summarise(fit: Fit, shares: Shares, diagnostics: Diagnostics) -> Summary:
    sets = credible_sets(fit, 0.95, 0.5)
    sets = sets[sets["predictors"].map(len) > 1]
    # The signal is diffuse if the dense terms hold a real share, and help to predict.
    is_diffuse = shares.dense >= _REAL_SHARE and shares.dense_gain > 0
    parts = Parts(
        _heading(fit),
        skill(fit),
        Block(
            "Where the signal is", [_split(fit, shares), *_dense(shares, is_diffuse), *_noise(fit)]
        ),
        Block("Check the data", cautions(fit)),
        _most_important(fit) if is_diffuse else Block(""),
        _predictors(fit, is_diffuse, len(sets) > 0),
        _sets(sets),
        _groups(fit, sets),
        _pairs(fit, shares),
        _verdict(fit, diagnostics),
        Block("Notes", [*diagnostics.notes, *between_groups_only(fit), *fit.notes]),
    )
    return Summary(parts)


def rows_used(fit: Fit) -> str:
    n_rows = fit.model.n_rows
    return f"{n_rows:,} of " * bool(fit.n_left_out) + counted(n_rows + fit.n_left_out, "row")


def _heading(fit: Fit) -> Block:
    run = fit.pooled
    sentences = [
        f"{rows_used(fit)}, {counted(len(fit.encoder.given_names), 'column')}; "
        f"{counted(run.n_chains, 'chain')} of {counted(run.n_kept, 'draw')}."
    ]
    if is_curved(fit):
        sentences.append(
            f"The response is modelled on {model_scale(fit)}. Predictions and effects are in its "
            "own units; interactions, shares, importance and the noise sd are on that scale."
        )
    title = f"Additive GP {fit.response.task} of {fit.response.name}"
    return Block(title, [*sentences, *fit.response.scale_sentences()])


def _split(fit: Fit, shares: Shares) -> str:
    parts = {"components": 0.0}
    for key, share in shares.allotted.items():
        name = key if isinstance(key, str) else "components"
        parts[name] = parts.get(name, 0.0) + share
    ranked = sorted(parts.items(), key=lambda part: -part[1])
    listed = [f"{name} {share:.0%}" for name, share in ranked if abs(share) >= 0.005]
    listed.append(f"noise {1 - sum(parts.values()):.0%}")
    sentence = f"Shares of the variance{_on_scale(fit)}: {', '.join(listed)}."
    if abs(parts["components"]) >= 0.005:
        sentence += " Components are the effects of single predictors, or of a few together."
    return sentence


def _dense(shares: Shares, is_diffuse: bool) -> list[str]:
    if shares.dense < _REAL_SHARE:
        return []
    if is_diffuse:
        return [
            "A dense term gives every predictor a small effect without selecting it, so inclusion "
            "probabilities tell only part of the story."
        ]
    return [
        "A dense term gives every predictor a small effect without selecting it. Here it does not "
        "clearly help to predict rows left out one at a time. It may hold small effects that "
        "inclusion probabilities miss, or stand in for noise, whose level is then understated."
    ]


def _noise(fit: Fit) -> list[str]:
    sds = {"The noise sd": fit.noise_sd} if fit.model.outcome.learns_noise else {}
    for term in fit.model.terms:
        for name, values in fit.group_sds(term).items() if term.blocks else ():
            sds[f"The sd of the {term.label} of {name!r}"] = values
    where, sentences = _on_scale(fit), []
    for subject, values in sds.items():
        low, middle, high = np.nanquantile(values, [0.025, 0.5, 0.975])
        low, middle, high = (number(each, each / 10) for each in (low, middle, high))
        sentences.append(f"{subject} is {middle}{where} (95% interval {low} to {high}).")
    return sentences


def _most_important(fit: Fit) -> Block:
    meaning = (
        f"Importance is the typical change in the fit, on {scale_of_f(fit)}, when a predictor is "
        "averaged over. Where an interval starts at 0, others could take its place. See "
        "posterior_.importance()."
    )
    return Block("Most important predictors", [meaning], importance_table(fit, 0.95, 10))


def _predictors(fit: Fit, is_diffuse: bool, has_sets: bool) -> Block:
    table = inclusion.inclusion_table(fit, fit.pooled.inclusion)
    grades = fit.pooled.inclusion["event"].map(inclusion.evidence(fit))
    chosen = table.assign(evidence=grades)[table["probability"] > 0.5]
    sentences = _remainder(chosen, "inclusion")
    if chosen["evidence"].isin(["probable", "undecided"]).any():
        sentences.append(_IN_DOUBT)
    if chosen.empty and has_sets:
        sentences.append("None alone: correlated predictors share their probability.")
    elif chosen.empty:
        sentences.append("None stands out from the dense term." if is_diffuse else _NONE_SELECTED)
    sentences += pilot_note(table)
    near = table[table["probability"].between(0.2, 0.5)].head(5)
    if len(near):
        listed = ", ".join(f"{row.predictor} ({row.probability:.2f})" for row in near.itertuples())
        sentences.append(f"Next most probable: {listed}.")
    title = "Selected predictors (inclusion probability above 0.5)"
    return Block(title, sentences, chosen.head(MOST_ROWS))


def _sets(sets: pd.DataFrame) -> Block:
    """The credible sets as sentences, which wrap where a cell would be cut."""
    sentences = [
        f"At least one of {first_few(names)} (probability {probability:.2f}; least correlation "
        f"{least:.2f})."
        for names, probability, least in sets.head(MOST_ROWS).to_numpy()
    ]
    title = "Effects that cannot be pinned on one predictor (95% credible sets)"
    return Block(title, [*sentences, *_remainder(sets, "credible_sets")])


def _groups(fit: Fit, sets: pd.DataFrame) -> Block:
    table = inclusion.correlated_groups(fit, correlation=0.9)
    hidden = table[(table["probability"] > 0.5) & (table["best_alone"] <= 0.5)]
    told = set().union(*sets["predictors"])
    hidden = hidden[hidden["predictors"].map(told.isdisjoint).astype(bool)]
    title = "Correlated groups that matter, though no one member is selected"
    return Block(title, _remainder(hidden, "groups"), hidden.head(MOST_ROWS))


def _pairs(fit: Fit, shares: Shares) -> Block:
    table = structures.pair_table(fit, shares)
    chosen = table[table["probability"] > 0.5].sort_values("strength", ascending=False)
    meaning = (
        f"Strength is the share of the variance{_on_scale(fit)} that is due to the interaction. "
        "Near 0, the two are fitted together but their effects simply add up."
    )
    sentences = [*_remainder(chosen, "interactions"), meaning] if len(chosen) else ["None."]
    return Block("Interactions (probability above 0.5)", sentences, chosen.head(MOST_ROWS))


def _verdict(fit: Fit, diagnostics: Diagnostics) -> Block:
    if diagnostics.problems:
        return Block("Do not rely on this run yet", diagnostics.problems)
    errors = diagnostics.precision["mc_error"]
    sentence = (
        "No problem was found in the sampling. Its chance (the Monte Carlo error) moves "
        f"predictions by about {errors['predictions']:.2f} of their sd, and inclusion "
        f"probabilities by up to {errors['inclusion']:.2f}."
    )
    if fit.pooled.from_pilot:
        sentence += " That says nothing of the probabilities that come from a pilot fit."
    return Block("Diagnostics", [sentence])


def _on_scale(fit: Fit) -> str:
    scale = additive_scale(fit)
    return f" on {scale}" if scale else ""


def _remainder(table: pd.DataFrame, method: str) -> list[str]:
    rest = len(table) - MOST_ROWS
    return [f"And {rest:,} more: see posterior_.{method}()."] if rest > 0 else []
