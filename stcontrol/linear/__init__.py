"""Solve a block matrix on the vertices of a mesh, whatever equations it comes from.

`solver.LinearSolver` is GMRES with the `multigrid` of `coarsening` and `smoothing`, or what a
user's `options` ask. `recycling` serves several right sides.
Terms of `low_rank` stand beside the matrix. With few unknowns, `slabs` gives their `responses`.
"""
