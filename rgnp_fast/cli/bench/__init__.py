"""Races of each op, and of the training step, against plain torch. `rgnp bench` runs them."""
