"""Meshes as plain arrays on one MPI rank, and searches in them."""
