"""Checks and timings for a real accelerator, which need only jax, numpy and scipy."""
