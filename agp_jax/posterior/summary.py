"""One page: what was selected, what interacts, the noise level, and whether to trust the run."""

import dataclasses

import numpy as np
import pandas as pd

from agp_jax.posterior.checks.cautions import cautions
from agp_jax.posterior.checks.diagnostics import Diagnostics, judged
from agp_jax.posterior.display import Block, Displayed
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.effects.variance import Shares
from agp_jax.posterior.prediction.units import is_curved, model_scale
from agp_jax.posterior.selection import inclusion, structures

_MOST_ROWS = 20
_WORTH_A_MENTION = 0.2
_REAL_SHARE = 0.05
_GROUP_CORRELATION = 0.9
_NONE_SELECTED = (
    "None. Every chain can miss predictors that act only together; more chains make that rarer."
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Summary(Displayed):
    """The main findings of a fit. Print it, or end a notebook cell with it."""

    _content: tuple[Block, ...]

    def _blocks(self) -> list[Block]:
        return list(self._content)


def summarise(fit: Fit, shares: Shares, diagnostics: Diagnostics) -> Summary:
    blocks = (
        _heading(fit),
        Block("Check the data", cautions(fit)),
        _predictors(fit),
        _groups(fit),
        _pairs(fit, shares),
        Block("Variance", [*_noise(fit, shares), *_linear_terms(fit, shares)]),
        _verdict(diagnostics),
        Block("Notes", [*diagnostics.notes, *fit.notes]),
    )
    return Summary(blocks)


def _heading(fit: Fit) -> Block:
    model, run = fit.model, fit.run
    sentences = [
        f"{_counted(model.n_rows, 'row')}, {_counted(model.n_predictors, 'column')}; "
        f"{_counted(run.n_chains, 'chain')} of {_counted(run.n_kept, 'draw')}."
    ]
    if is_curved(fit):
        sentences.append(
            f"The response is modelled on {model_scale(fit)}. Predictions and effects are in its "
            "own units; interactions, shares and the noise sd are on that scale."
        )
    title = f"Additive GP {fit.response.task} of {fit.response.name}"
    return Block(title, [*sentences, *fit.response.scale_sentences()])


def _predictors(fit: Fit) -> Block:
    table = inclusion.inclusion_table(fit)
    chosen = table[table["probability"] > 0.5]
    sentences = _remainder(chosen, "inclusion") if len(chosen) else [_NONE_SELECTED]
    near = table[table["probability"].between(_WORTH_A_MENTION, 0.5)].head(5)
    if len(near):
        listed = ", ".join(f"{row.predictor} ({row.probability:.2f})" for row in near.itertuples())
        sentences.append(f"Next most probable: {listed}.")
    title = "Selected predictors (inclusion probability above 0.5)"
    return Block(title, sentences, chosen.head(_MOST_ROWS))


def _groups(fit: Fit) -> Block:
    table = inclusion.correlated_groups(fit, _GROUP_CORRELATION)
    hidden = table[(table["probability"] > 0.5) & (table["best_alone"] <= 0.5)]
    title = "Correlated groups that matter, though no one member is selected"
    return Block(title, _remainder(hidden, "groups"), hidden.head(_MOST_ROWS))


def _pairs(fit: Fit, shares: Shares) -> Block:
    table = structures.pair_table(fit, shares)
    chosen = table[table["probability"] > 0.5].sort_values("strength", ascending=False)
    meaning = (
        "Strength is the share of the response's variance that is not additive in the pair. "
        "Near 0, the two share a component but hardly interact."
    )
    sentences = [*_remainder(chosen, "interactions"), meaning] if len(chosen) else ["None."]
    return Block("Interactions (probability above 0.5)", sentences, chosen.head(_MOST_ROWS))


def _noise(fit: Fit, shares: Shares) -> list[str]:
    sentences = []
    if shares.cumulative[-1] > 0:
        sentences.append(f"The components carry {shares.cumulative[-1]:.0%} of the variance.")
    if fit.model.outcome.learns_noise:
        low, middle, high = np.nanquantile(fit.noise_sd, [0.025, 0.5, 0.975])
        where = f" on {model_scale(fit)}" if fit.response.transform else ""
        sentences.append(
            f"The noise sd is {middle:.3g}{where} (95% interval {low:.3g} to {high:.3g})."
        )
    return sentences


def _linear_terms(fit: Fit, shares: Shares) -> list[str]:
    sentences = []
    if len(fit.model.rows.covariates):
        sentences.append(f"The covariates carry {shares.covariates:.0%} of the variance.")
    for kind, share in (("linear", shares.linear), ("nonlinear", shares.nonlinear)):
        if share >= _REAL_SHARE and shares.dense_gain > 0:
            sentences.append(
                f"The dense {kind} term, in which every predictor has a small effect, carries "
                f"{share:.0%} of the variance, so inclusion probabilities tell only part of "
                "the story."
            )
        elif share >= _REAL_SHARE:
            sentences.append(
                f"The dense {kind} term fits {share:.0%} of the variance in the training rows but "
                "does not clearly help to predict rows left out. It may hold small effects that "
                "inclusion probabilities miss, or stand in for noise, whose level is then "
                "understated."
            )
    return sentences


def _verdict(diagnostics: Diagnostics) -> Block:
    if diagnostics.problems:
        return Block("Do not rely on this run yet", diagnostics.problems)
    table, sentence = judged(diagnostics.convergence), "No problem was found."
    if len(table):
        sentence = (
            f"No problem was found: R-hat is at most {table['r_hat'].max():.2f}, and the "
            f"effective sample size at least {table['ess_bulk'].min():.0f}."
        )
    return Block("Diagnostics", [sentence])


def _remainder(table: pd.DataFrame, method: str) -> list[str]:
    rest = len(table) - _MOST_ROWS
    return [f"And {rest:,} more: see posterior_.{method}()."] if rest > 0 else []


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
