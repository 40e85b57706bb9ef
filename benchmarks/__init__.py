"""Benchmarks of agp_jax: the problems, the competitors and a reference sampler."""
