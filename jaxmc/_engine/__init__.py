"""The random stream, the sampling loop, its batches and devices, and its derivative."""
