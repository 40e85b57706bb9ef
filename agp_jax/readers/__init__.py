"""From a user's file to a frame."""

from agp_jax.readers.files import read_table, split_target, write_csv

__all__ = ["read_table", "split_target", "write_csv"]
