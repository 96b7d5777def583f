"""Running estimates, pooled runs, comparisons and planning."""
