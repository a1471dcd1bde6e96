"""Element matrices and load vectors."""
