"""From an estimator's term to an `Estimate`: pilots, proposal weights and controls."""
