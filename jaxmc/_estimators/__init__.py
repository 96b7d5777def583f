"""The estimators: each builds a per-sample function and hands it to the engine."""
