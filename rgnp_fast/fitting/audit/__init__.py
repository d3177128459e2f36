"""Judges a model against cases that are solved afresh."""
