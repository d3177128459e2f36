"""The problem as a weak form. Nothing here knows a mesh."""
