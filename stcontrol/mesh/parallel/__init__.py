"""Share a mesh among the MPI ranks, collect it again, and number what they share."""
