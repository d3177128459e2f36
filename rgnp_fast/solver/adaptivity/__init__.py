"""Estimates a solution's error, and refines until that is small enough."""
