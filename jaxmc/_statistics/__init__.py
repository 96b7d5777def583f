"""Moments, tails and flags, and the `Estimate` that they make."""
