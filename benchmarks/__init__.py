"""Measurements for the docs. Run each from the top of the checkout, with `python -m`."""
