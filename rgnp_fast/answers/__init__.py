"""What an engineer asks of a model: risk, sensitivity, the best design, and where to measure."""
