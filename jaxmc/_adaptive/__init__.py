"""Adaptive importance sampling: pilot, fit, check and select."""
