"""The loop, its optimisers, its points and its data."""
