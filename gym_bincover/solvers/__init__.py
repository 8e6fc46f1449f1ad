"""Solvers for the offline optimum, the best online policy, and competitive ratios."""
