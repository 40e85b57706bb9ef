"""The `agp-jax` command."""

from agp_jax.cli.entry import main

__all__ = ["main"]
