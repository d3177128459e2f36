"""A whole run: train, fit the error bars, save."""
