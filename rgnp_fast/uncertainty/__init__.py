"""The error bars of a trained surrogate."""
