"""Named samplers, and the driver that runs any step."""

from agp_jax.sampling.driver import Plan, resume, sample
from agp_jax.sampling.run import Run
from agp_jax.sampling.schedules import default_sampler, dmtm_sampler, paper_sampler

__all__ = ["Plan", "Run", "default_sampler", "dmtm_sampler", "paper_sampler", "resume", "sample"]
