"""Model folders, exports and plots."""
