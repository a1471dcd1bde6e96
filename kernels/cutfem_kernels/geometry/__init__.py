"""The lattice, and level sets, triangles and voxels against it."""
