"""Sensitivities, differences, scores and Rao-Blackwellization."""
