"""Errors and coverage against solutions that are known."""
