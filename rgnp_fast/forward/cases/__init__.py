"""Solved cases: where they come from, how they are drawn, and how a model compares with them."""
