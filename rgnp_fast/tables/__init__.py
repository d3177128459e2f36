"""Users' files as columns of numbers."""
