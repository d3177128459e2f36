"""What is derived from a problem before training: B, D, the features and the scales."""
