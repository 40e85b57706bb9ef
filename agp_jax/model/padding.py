"""Models padded to a few sizes, so that nearby shapes share compiled programs.

A row of padding has no covariance with any row, a noise variance of 1 and a response of 0, so it
adds nothing to log |Σ| or to yᵀΣ⁻¹y. A predictor of padding has no prior weight.
"""

import dataclasses

import jax
import numpy as np

from agp_jax.model.low_rank import LowRankLikelihood
from agp_jax.model.model import Model
from agp_jax.model.screening import shortlist_size
from agp_jax.model.sizing import last_resized, resized
from agp_jax.model.state import Repertoire, Sites, State, Structure

# Beyond this many cells a second copy of X costs more than compiling does.
_MOST_CELLS = 2**24


def row_bucket(n: int) -> int:
    """The padded n: about eight sizes to a doubling, each one short of whole SIMD vectors."""
    step = 16 if n < 64 else 1 << (n.bit_length() - 4)
    return max(32, (n // step + 1) * step) - 1


def predictor_bucket(p: int) -> int:
    """The padded p. The first size ends where the dense linear term changes the program."""
    if p <= 1024:
        return 24 if p <= 24 else max(64, 1 << (p - 1).bit_length())
    return _rounded_up(p, 1 << (p.bit_length() - 3))


def padded(model: Model) -> Model:
    """The same posterior at the next sizes up, for sampling. It cannot encode new rows."""
    n, p, likelihood = model.n_rows, model.n_predictors, model.likelihood
    if n * p > _MOST_CELLS:
        return model
    host = jax.tree.map(np.asarray, model)
    n_padded, p_padded = row_bucket(n), predictor_bucket(p)
    anchors = np.arange(n_padded)
    if isinstance(likelihood, LowRankLikelihood):
        rank = min(_rounded_up(likelihood.rank_for(n), step=16), n_padded)
        likelihood = dataclasses.replace(likelihood, rank=rank)
        # A repeated candidate has nothing left to explain once its twin is a pivot.
        anchors = resized(host.anchors, (len(likelihood.anchors_for(n_padded)),), mode="edge")
    prior = dataclasses.replace(
        host.prior,
        log_predictor=resized(host.prior.log_predictor, (p_padded,), constant_values=-np.inf),
        # With fewer predictors than slots, the last slots are never filled.
        max_size=(len(host.prior.log_support) - 1) // host.prior.n_components,
    )
    larger = dataclasses.replace(
        host,
        y=resized(host.y, (n_padded,)),
        noise=host.noise.with_ordinary(
            resized(host.noise.ordinary, (n_padded,), constant_values=1)
        ),
        levels=resized(host.levels, (p_padded,)),
        anchors=anchors,
        prior=prior,
        outcome=host.outcome.padded(n_padded),
        likelihood=likelihood,
    )
    parts = {term.name: term.padded(host.rows.features[term.name], larger) for term in host.terms}
    rows = host.rows._replace(x=None, features={name: part[1] for name, part in parts.items()})
    rows = jax.tree.map(lambda part: last_resized(part, n_padded), rows)
    # Repeated rows, and not zeros, leave the rankings' means and spreads about as they were.
    x = resized(resized(host.rows.x, (p, n_padded), mode="wrap"), (p_padded, n_padded))
    terms = tuple(part[0] for part in parts.values())
    return jax.device_put(dataclasses.replace(larger, rows=rows._replace(x=x), terms=terms))


def state_for(model: Model, state: State) -> State:
    """A state, or a stack of them, padded or cut down to this model's sizes."""
    n, p, tuning, extras = model.n_rows, model.n_predictors, state.tuning, state.extras
    known, sites = tuning.exchanges, tuning.sites
    state = model.noise.with_classes(state, last_resized(model.noise.classes(state), n))
    return state._replace(
        structure=structure_for(model, state.structure),
        latent=None if state.latent is None else last_resized(state.latent, n),
        tuning=tuning._replace(
            importance=last_resized(tuning.importance, p, constant_values=1),
            shortlist=last_resized(tuning.shortlist, shortlist_size(model), mode="wrap"),
            repertoire=tuning.repertoire and _repertoire_for(model, tuning.repertoire),
            exchanges=known and known._replace(parts=_repertoire_for(model, known.parts)),
            sites=sites
            and Sites._make([*(last_resized(each, n) for each in sites[:2]), sites.rounds]),
        ),
        extras=state.extras._replace(
            warps=last_resized(extras.warps, p),
            # A state from a plain regression on some of the rows has none.
            outcome=model.outcome.first_parameters() if extras.outcome is None else extras.outcome,
        ),
    )


def structure_for(model: Model, structure: Structure) -> Structure:
    width = model.prior.max_size
    slots = (last_resized(part, width) for part in structure[:3])
    return Structure._make([*slots, *structure[3:]])


def _repertoire_for(model: Model, repertoire: Repertoire) -> Repertoire:
    width = model.prior.max_size
    return repertoire._replace(
        predictors=last_resized(repertoire.predictors, width, constant_values=-1),
        levels=last_resized(repertoire.levels, width),
    )


def _rounded_up(value: int, step: int) -> int:
    return -(-value // step) * step
