"""The domain, its boundaries, and points in and on them."""
