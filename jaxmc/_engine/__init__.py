"""The random stream, the sampling loop, its moments and diagnostics, and the result."""
