"""Space-time meshes: boxes, the faces in time, coarser and finer levels, and transfer."""
