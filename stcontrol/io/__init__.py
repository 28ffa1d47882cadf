"""Solutions in files: saved ones, checkpoints, and VTK."""
