"""Surfaces and data from files: meshes, images and tables."""
