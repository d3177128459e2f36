"""Users' mesh and CAD files, as curved triangles or tetrahedra with their names."""
