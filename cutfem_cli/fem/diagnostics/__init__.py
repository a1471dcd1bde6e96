"""Numbers and notices about a solution: errors, samples, and what the grid does not resolve."""
