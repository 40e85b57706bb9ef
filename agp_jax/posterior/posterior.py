"""The public face of a fit's results."""

from typing import TYPE_CHECKING

from agp_jax.posterior.answers import Answers

if TYPE_CHECKING:
    from agp_jax.posterior.plots import Plots


class Posterior(Answers):
    """Answers from a run, in the user's column names and units.

    Probabilities of predictors, pairs and structures use every draw. Whatever needs a
    factorisation uses `max_draws` of them. For a binary outcome, f is on the probit scale.
    An estimator makes it. Its constructor is not public.
    """

    @property
    def plot(self) -> "Plots":
        """Figures: `plot.overview()`, `plot.effect("age")` and others."""
        from agp_jax.posterior.plots import Plots  # matplotlib is slow to load

        return Plots(self)
