"""Posteriors, error estimates and metrics."""
