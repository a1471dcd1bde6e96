"""A_h for one unknown in one equation: the list of its terms, and its matrix."""
