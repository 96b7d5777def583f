"""Differences, gradient estimators and Rao-Blackwellization."""
