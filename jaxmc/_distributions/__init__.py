"""Boxes, distributions, paths and their combinations."""
