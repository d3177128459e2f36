"""What users call. It checks their arguments, and wires the parts together."""
