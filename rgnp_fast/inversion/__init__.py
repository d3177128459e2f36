"""From readings to a belief about the unknown parameters."""
