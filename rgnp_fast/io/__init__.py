"""Checkpoints, tables, VTK and plots."""
