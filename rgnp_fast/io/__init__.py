"""Model folders and exports."""
