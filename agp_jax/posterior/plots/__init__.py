"""Figures of a posterior. Importing this package loads matplotlib."""

from agp_jax.posterior.plots.namespace import Plots

__all__ = ["Plots"]
