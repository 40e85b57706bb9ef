"""The last stage of a fit to many rows: from chains on a subset to draws given all the rows."""

from agp_jax.conditioning.stage import extended, is_complete, last_stage

__all__ = ["extended", "is_complete", "last_stage"]
