"""`Posterior`, which users get from a fit: its answers, with plots and the report added."""

import os
from typing import TYPE_CHECKING

from agp_jax.posterior.answers import Answers
from agp_jax.posterior.class_answers import ClassAnswers
from agp_jax.posterior.predictions import on_its_device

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

    @on_its_device
    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML page for a reader without Python. It needs no other file or network.

        It has what was fitted, what matters, the effects, how well it predicts, and every caution.
        """
        from agp_jax.posterior.report import write_report  # loads matplotlib too

        write_report(self, path)


class ClassPosteriors(ClassAnswers):
    """What concerns all of three or more classes. An estimator's `posteriors_` has each one's."""

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML page, with a section for each class. See `Posterior.report`."""
        from agp_jax.posterior.report import write_report

        write_report(self, path)
