"""Whole runs against other solvers and libraries."""
