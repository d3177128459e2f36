"""The classical second opinion: finite elements generated from the problem, with no network."""
