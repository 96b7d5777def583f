"""The public estimators and samplers."""
