"""The equations on a mesh, as one `Model` with a mass, a residual and a Jacobian."""
