"""Meshes of a domain: how they are made, refined and moved."""
