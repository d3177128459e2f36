"""A part as curved triangles or tetrahedra, checked, with its named regions and boundaries."""
