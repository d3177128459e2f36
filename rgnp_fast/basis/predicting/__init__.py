"""The parts that a basis predicts with. They are plain tensors, and need no solver."""
