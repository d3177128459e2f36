"""Builds a basis from solved cases."""
