"""Multilevel Monte Carlo: the term of each level, their shares of the budget, and their sum."""
