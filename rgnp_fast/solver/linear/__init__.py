"""Sparse linear systems: orderings, factors, and what those cost in memory."""
