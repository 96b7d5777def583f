"""Pytrees, numerics and checks."""
