"""Surfaces and fields from meshes and images, whether these are files or arrays."""
