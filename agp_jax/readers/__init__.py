"""Read a user's file as a data frame, and write results as CSV."""

from agp_jax.readers.files import read_table
from agp_jax.readers.target import join_by_id, split_target
from agp_jax.readers.writing import write_csv

__all__ = ["join_by_id", "read_table", "split_target", "write_csv"]
