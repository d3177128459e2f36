"""Measures of accuracy, and the built-in problems' own reference solvers."""
