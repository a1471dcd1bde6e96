"""From terms to matrices and load vectors, with the fast paths for terms of a known shape."""
