"""The readers of mesh files: Gmsh, Abaqus, Exodus, and what meshio reads."""
