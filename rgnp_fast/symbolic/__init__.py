"""The expression graph and its calculus. Nothing here uses torch."""
