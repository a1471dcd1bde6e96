"""Results: their HDF5 file, exports and pictures."""
