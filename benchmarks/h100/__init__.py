"""Counts of the programs that XLA compiles for an H100, which need no card."""
