"""A whole run: train, audit, teach, fit the error bars, save."""
