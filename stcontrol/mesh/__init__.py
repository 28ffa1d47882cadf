"""Simplex meshes of Q: `box`, `cylinder` and `files` build them, and `scatter` shares them out.

`domain.Domain` is a checked mesh with all that is kept for it. `levels` and `refiner` give its
coarser and finer meshes, and `transfer` carries fields between them.
"""
