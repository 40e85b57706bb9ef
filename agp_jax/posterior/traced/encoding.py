"""One traced row in the user's units, as the model sees it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from agp_jax.model.far_values import held
from agp_jax.model.rows import Rows
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.prediction.batches import compacted


def encoded(fit: Fit, row: Array) -> Array:
    """(p, 1) each column in about unit range, and 0 for one that is not used."""
    _, lower, upper, width, origin, span = fit.encoder.scaling
    # Not `clip`, which halves the slope at a fence.
    inside = jnp.where(row < lower, lower, jnp.where(row > upper, upper, row))
    beyond = (row - inside) / width
    bent = inside + jnp.sign(beyond) * width * jnp.log1p(jnp.log1p(jnp.abs(beyond)))
    return jnp.where(span > 0, (bent - origin) / np.where(span > 0, span, 1), 0)[:, None]


def drawn_in(fit: Fit, columns: Array) -> Array:
    """The predictors, with values far beyond the training range held as the encoder does."""
    if not (reach := fit.encoder.reach):
        return columns
    return jnp.where(fit.encoder.selectable[:, None], held(columns, reach), columns)


def as_rows(fit: Fit, columns: Array) -> Rows:
    """The row for the compact model, with the features of the terms that some draw has."""
    x, dtype = jnp.where(fit.encoder.selectable[:, None], columns, 0), columns.dtype
    in_use = {term.name: term for term in fit.ensemble.term_of.values()}
    # They stay in NumPy, so that what does not depend on the row is worked out once.
    terms, x_train = jax.tree.map(
        lambda part: part.astype(dtype) if part.dtype.kind == "f" else part,
        (in_use, fit.host.model.rows.x),
    )
    features = {name: term.features(x, x_train) for name, term in terms.items()}
    none = jnp.zeros((0, 1), dtype)
    adjusted = [each.features(columns[each.position]) for each in fit.encoder.covariates]
    rows = Rows(x, jnp.concatenate([none, *adjusted]), none, jnp.ones(1, dtype), features)
    return jax.tree.map(jnp.asarray, compacted(fit, rows))
