"""Pytree objects, checks on arguments, and small functions of arrays."""
