"""Newton's method and time steps, on one mesh."""
