"""Running estimates, comparisons and planning."""
