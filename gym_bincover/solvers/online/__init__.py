"""Solvers for stochastic online inputs: the optimal policy, expected waste and LP replanning."""
