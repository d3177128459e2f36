"""The domain, a box or a part: its boundaries, points in and on them, and rules to integrate over them."""
