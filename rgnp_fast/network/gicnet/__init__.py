"""Trains GICNet, on readings that either emulator simulates."""
