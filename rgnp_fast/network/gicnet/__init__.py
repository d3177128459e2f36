"""Trains GICNet, on the readings that either emulator imagines."""
