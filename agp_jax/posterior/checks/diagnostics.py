"""Whether to trust a run, and what to do if not.

A problem says what happened, what it means for the answers, and what to do. Any Python goes in
brackets and backticks after its plain words, so that the report can leave it out.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np
import pandas as pd

from agp_jax.model.low_rank import MOST_LEFT_OUT, LowRankLikelihood
from agp_jax.posterior.checks.convergence import FEWEST_DRAWS
from agp_jax.posterior.checks.precision import precision_table
from agp_jax.posterior.checks.residuals import uneven_noise
from agp_jax.posterior.checks.traces import convergence_table, inclusion_traces
from agp_jax.posterior.checks.unsettled import WIDEST_GAP, unsettled
from agp_jax.posterior.display import Block, Displayed
from agp_jax.posterior.draws.fit import Fit
from agp_jax.steps.base import MoveInfo

# A few factorisations fail at extreme scales and do no harm. A larger share can bias the answers.
_MOST_FAILED = 0.01
# A lone chain that leads by less has one of several rival explanations, and seeds then disagree.
# With a larger lead it has found a term that the others missed, and was right in our simulations.
_CLEAR_LEAD = 30.0

# A sentence, and whether it is a problem rather than a note.
Finding = tuple[str, bool]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Displayed):
    """The evidence on a run.

    Attributes:
        converged: Whether the answers have settled: `precision` is within its limits, and the
            chains agree on the predictors.
        problems: What is wrong and what to do about it. Empty for a good fit.
        notes: What else to know about the run.
        convergence: R-hat and effective sample sizes, by quantity. NaN for one that never moves.
        disagreement: Each chain's inclusion probabilities, where they differ most.
        moves: Counts after warm-up, and the acceptance rate, by kind of move.
        strategy: How the fit was run, setting by setting. Empty if its file does not say.
        precision: The Monte Carlo error of predictions (in predictive sds), of inclusion
            probabilities (the largest) and of the noise sd (as a share of it), with their limits.
    """

    converged: bool
    problems: tuple[str, ...]
    notes: tuple[str, ...]
    convergence: pd.DataFrame
    disagreement: pd.DataFrame
    moves: pd.DataFrame
    strategy: dict[str, str] = dataclasses.field(default_factory=dict)
    precision: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)

    def _blocks(self) -> list[Block]:
        return [
            Block("Problems", self.problems or ("None found.",)),
            Block("Monte Carlo error of the answers", table=self.precision.reset_index()),
            Block("Convergence", table=self.convergence.reset_index()),
            Block("Inclusion by chain", table=self.disagreement.head(5)),
            Block("Moves", table=self.moves.reset_index()),
            Block("Strategy", [f"{name}: {value}" for name, value in self.strategy.items()]),
            Block("Notes", self.notes),
        ]


def diagnose(fit: Fit) -> Diagnostics:
    precision, disagreement, moves = precision_table(fit), _disagreement(fit), _moves(fit)
    mixing = [*_mixing(fit, precision), *_pairs(fit)]
    converged = not any(serious for _, serious in mixing)
    findings = [
        *mixing,
        *_restarts(fit),
        *((note, False) for note in uneven_noise(fit)),
        *_caps(fit),
        *_approximations(fit),
        *_mishaps(fit, moves),
    ]
    problems = tuple(sentence for sentence, serious in findings if serious)
    notes = tuple(sentence for sentence, serious in findings if not serious)
    records = (each.describe() for each in (fit.strategy, fit.specification) if each)
    strategy = {name: text for lines in records for name, text in lines.items()}
    tables = convergence_table(fit), disagreement, moves
    return Diagnostics(converged, problems, notes, *tables, strategy, precision)


def has_settled(fit: Fit, margin: float = 1.0) -> bool:
    """Whether the chains agree, and each answer's error is within this share of its limit."""
    table = precision_table(fit)
    is_precise = bool((table["mc_error"] <= margin * table["limit"]).all())
    return is_precise and not disputes_a_predictor(fit)


def disputes_a_predictor(fit: Fit) -> bool:
    """Whether the chains seem to be in modes with different predictors."""
    return bool(fit.pooled.inclusion["chain_gap"].max() > WIDEST_GAP)


def _disagreement(fit: Fit) -> pd.DataFrame:
    widest = fit.pooled.inclusion.sort_values("chain_gap", ascending=False, kind="stable").head(20)
    predictors = widest["event"].tolist()
    by_chain = inclusion_traces(fit, predictors).mean(axis=1)
    return pd.DataFrame(
        {
            "predictor": pd.Series(fit.names(predictors), dtype=str),
            "gap": widest["chain_gap"].to_numpy(),
            **{f"chain_{chain}": values for chain, values in enumerate(by_chain)},
        }
    )


def _moves(fit: Fit) -> pd.DataFrame:
    counts = {name: np.sum(each, axis=0) for name, each in fit.run.moves.items()}
    table = pd.DataFrame.from_dict(counts, orient="index", columns=list(MoveInfo._fields))
    table = table.astype(np.int64).rename_axis("move")
    return table.assign(acceptance=table["accepted"] / table["proposed"].replace(0, np.nan))


def _mixing(fit: Fit, precision: pd.DataFrame) -> Iterator[Finding]:
    run = fit.run
    more = f"Run the chains for longer (`est.sample_more({max(run.n_kept, 100)})`)"
    if fit.pooled.n_kept < FEWEST_DRAWS:
        yield (
            f"Too few draws to judge convergence: {run.n_kept} a chain. The answers may be far "
            f"from their final values. {more}.",
            True,
        )
    elif problem := unsettled(fit, precision, more):
        yield problem, True
    if run.n_chains == 1:
        yield (
            "One chain cannot show that it missed a better explanation of the data. Several "
            "chains can (`n_chains=4`).",
            False,
        )


def _pairs(fit: Fit) -> Iterator[Finding]:
    pairs = fit.pooled.pairs
    if pairs["chain_gap"].max() > WIDEST_GAP:
        first, second = fit.names(pairs["event"][pairs["chain_gap"].idxmax()])
        yield (
            f"The chains disagree on whether {first!r} and {second!r} act together, so that "
            "probability is rough. Read it with its Monte Carlo error and the pair's strength.",
            False,
        )


def _restarts(fit: Fit) -> Iterator[Finding]:
    run = fit.run
    if run.warmup_start:
        yield (
            f"The chains settled on different predictors at first, so {run.warmup_start} "
            "iterations were dropped, and warm-up was repeated with their findings shared. Such "
            "data may have another explanation that no chain found, so check the selection with "
            "another seed (`random_state`).",
            False,
        )
    restarted = np.asarray(run.restarted_from) >= 0
    if not restarted.any():
        yield "No chain was restarted in warm-up.", False
        return
    count = int(restarted.sum())
    fact = (
        f"{count} of {run.n_chains} chains {'was' if count == 1 else 'were'} restarted from the "
        "best one in warm-up, having found a much worse fit (by up to "
        f"{run.deficits[restarted].max():.0f} in log probability)."
    )
    yield fact, False
    # Chains on a subset only start the last stage off, which searches for itself.
    if run.n_chains >= 3 and count >= run.n_chains - 1 and not fit.last_stage:
        yield (
            f"Only one of {run.n_chains} chains found the best fit by itself, so a still better "
            "one may have been missed. Fit again with more chains (`n_chains`) or a longer "
            "warm-up (`n_warmup`).",
            bool(run.deficits[restarted].min() < _CLEAR_LEAD),
        )


def _caps(fit: Fit) -> Iterator[Finding]:
    prior, counts = fit.model.prior, fit.pooled.counts
    n_selectable = float(prior.n_selectable)
    often, mostly = 0.2, 0.5  # These are shares of the draws that are at a limit of the prior.
    full = float((counts["components"] == prior.n_components).mean())
    if full > often and n_selectable > 1 and not fit.last_stage:  # which has no limit
        yield (
            f"{full:.0%} of the draws use every component that the prior allows "
            f"({prior.n_components}), so separate effects may be forced together and look like "
            "interactions. Fit again with more components (`max_components`).",
            full > mostly,
        )
    largest = float((counts["largest"] == prior.max_size).mean())
    if largest > often and prior.max_size < n_selectable:
        yield (
            f"{largest:.0%} of the draws have a component of the largest size that the prior "
            f"allows ({prior.max_size}), so an interaction of more predictors would be missed. "
            "The limit can be raised (`Prior(max_component_size=...)`).",
            False,
        )


def _approximations(fit: Fit) -> Iterator[Finding]:
    model = fit.model
    if fit.strategy and fit.strategy.has_slow_float64 and fit.strategy.schedule:
        yield (
            "This GPU is slow in float64, so each chain scored one proposal at a time. That keeps "
            "the full precision, and takes a tenth of the work of scoring many.",
            False,
        )
    if fit.subset:
        rank = model.likelihood.rank_for(model.n_rows)
        yield (
            f"The fit is approximate. Chains on {len(fit.subset.places):,} of the "
            f"{model.n_rows:,} rows found the strong structure, whose scales are held at their "
            "likeliest values. Given that, every answer comes from draws of main effects and pairs "
            f"on all rows{f', in an approximation of rank {rank:,}' * (rank < model.n_rows)}. A "
            "slower fit samples everything on all rows (`rank=None`).",
            False,
        )
    elif isinstance(model.likelihood, LowRankLikelihood):
        rank = model.likelihood.rank_for(model.n_rows)
        weights, values = fit.ensemble.map(lambda member: member.given.left_out, most=8)
        left_out = float(weights @ values / fit.host.model.noise.ordinary.mean())
        yield (
            f"A low-rank likelihood of rank {rank} was used, so the fit is approximate. The signal "
            f"that it treated as noise is {left_out:.2g} times the noise variance.",
            False,
        )
        if left_out > MOST_LEFT_OUT:
            yield (
                f"Rank {rank} is too low: it leaves out {left_out:.2g} times the noise variance, "
                f"which blurs the fit. Fit again with a rank of {min(2 * rank, model.n_rows)} or "
                "more (`rank`).",
                True,
            )
    if fit.sampled.model.y.dtype == np.float32:
        yield (
            "Sampling was in single precision (float32), which can overstate the noise in data "
            "that have very little.",
            False,
        )
    if fit.approximate:
        yield (
            "The sampler is approximate: it does not preserve the posterior exactly. "
            "An exact sampler makes the same moves (`sampler='dmtm'`).",
            False,
        )


def _mishaps(fit: Fit, moves: pd.DataFrame) -> Iterator[Finding]:
    run = fit.run
    if not run.complete:
        yield (
            f"The run was interrupted after {run.n_kept} of {run.n_draws} draws in each chain, so "
            "the answers are less precise than planned. Finish the run (`est.sample_more(0)`).",
            True,
        )
    failed, total = int(moves["failed"].sum()), int(moves["factorisations"].sum())
    if failed:
        fact = (
            f"{failed:,} of {total:,} matrix factorisations failed from rounding error, and the "
            "models that needed them were passed over."
        )
        serious = failed > _MOST_FAILED * total
        advice = (
            " That can bias the answers. Fit again in double precision (`dtype='float64'`), or "
            "with a lower limit on the signal-to-noise ratio (`Prior(rho_grid=...)`)."
        )
        yield fact + advice * serious, serious
