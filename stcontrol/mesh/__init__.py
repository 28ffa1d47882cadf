"""Simplex meshes of Q: `shapes` and `files` build them, and `parallel` shares them out.

`domain.Domain` is a checked mesh with all that is kept for it. `levels` and `refinement` give its
coarser and finer meshes, and `transfer` carries fields between them.
"""
