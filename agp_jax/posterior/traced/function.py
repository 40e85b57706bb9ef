"""`Posterior.predict` for one row, as a function that JAX can transform."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from agp_jax.model.arrays import Values
from agp_jax.model.model import Model
from agp_jax.posterior.draws.fit import Fit
from agp_jax.posterior.mixture import Context, Mixture
from agp_jax.posterior.outcomes import Response
from agp_jax.posterior.prediction.far_rows import at_edge, far_variances, further_stretches
from agp_jax.posterior.prediction.left_out import for_means, spread_of, widened
from agp_jax.posterior.prediction.spread import FITTED
from agp_jax.posterior.traced.encoding import as_rows, drawn_in, encoded
from agp_jax.posterior.traced.moments import Solved, moments, solved_draws
from agp_jax.posterior.traced.quantiles import TracedMixture


def as_function(fit: Fit, return_std: bool) -> Callable[[Any], Any]:
    """Build the function as a pytree of its large arrays, so that they are not compiled in."""
    _check_served(fit)
    ensemble, response, known = fit.ensemble, fit.response, fit.known_noise
    spread = return_std or response.is_curved
    weights, solved = solved_draws(ensemble, spread)
    # Whatever needs a factorisation is done here, and so never while the function is traced.
    blank = for_means(fit, TracedMixture(weights, np.empty(0), np.empty(0), ensemble.dof))
    errors = spread_of(fit) if spread and fit.calibrates else None
    followed = [cause.column for cause in errors.causes if cause.column != FITTED] if errors else []
    needs_64_bits = _float32_rounding(fit) > 0.01  # of the noise sd

    def predict(model: Model, solved: Solved, x: Values) -> Array | tuple[Array, Array]:
        row = _checked(fit, x)
        if needs_64_bits and row.dtype != jnp.float64:
            raise ValueError(
                "This fit would lose its digits in float32. Call the function inside "
                "`with jax.enable_x64(True):`, and outside any `jit`."
            )
        columns = encoded(fit, row)

        def signal(columns: Array) -> Mixture:
            means, variances = moments(ensemble, model, solved, as_rows(fit, columns), columns)
            scales = jnp.sqrt(solved.units * variances) if spread else variances
            return blank._replace(centers=means[None], scales=scales[None])  # type: ignore[arg-type]

        unheld, columns = columns, drawn_in(fit, columns)
        mixture = signal(columns)
        if return_std and fit.encoder.reach:
            edge, stretches = signal(at_edge(fit, columns)), further_stretches(fit, columns, unheld)
            mixture = mixture._replace(far=far_variances(mixture, edge, stretches))
        noise = jnp.ones(1)
        if known.column is not None:
            noise = known.of_codes(columns[known.column])
        context = Context(np.empty(0), jnp.sqrt(solved.units), noise[:, None])  # type: ignore[arg-type]
        scales = jnp.sqrt(mixture.scales**2 + solved.units * noise)
        mixture = mixture._replace(scales=scales, context=context)  # type: ignore[arg-type]
        if errors:
            mixture = widened(fit, mixture, {j: columns[j] for j in followed})  # type: ignore[misc]
        mean = response.mean(mixture)[0]
        return (mean, response.sd(mixture)[0]) if return_std else mean

    return jax.tree_util.Partial(jax.jit(predict), ensemble.compact.host, solved)


def _check_served(fit: Fit) -> None:
    if type(fit.response).sd is not Response.sd:
        raise ValueError(f"as_function does not serve {fit.response.task}. Use predict.")
    encoder = fit.encoder
    columns = sorted({*encoder.categories, *encoder.ordered, *encoder.groups})
    if labelled := fit.names(j for j in columns if j < len(encoder.given_names)):
        raise ValueError(
            f"as_function takes a row of numbers, but column {labelled[0]!r} holds labels. "
            "Use predict, or fit that column as numbers, such as 0 and 1."
        )


def _checked(fit: Fit, x: Values) -> Array:
    row, p = jnp.asarray(x, float), len(fit.encoder.given_names)
    if row.shape != (p,):
        raise ValueError(
            f"The function takes one row of shape ({p},), not {row.shape}. "
            "For several rows, use jax.vmap."
        )
    return jnp.pad(row, (0, len(fit.encoder.blanks)))  # no value is blank


def _float32_rounding(fit: Fit) -> float:
    """The rounding of a float32 mean in noise sds. Its terms are as large as the prior variance."""
    weights, variances = fit.ensemble.map(lambda member: sum(member.parts.values()))
    return float(np.finfo(np.float32).eps * (weights @ variances) * fit.model.n_rows**0.5)
