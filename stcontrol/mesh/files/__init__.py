"""Read meshes from users' files."""
