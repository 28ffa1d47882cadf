"""The optimality system on one mesh. Beside the paper, read `equations`, `terms` and `control`.

`coefficients` puts a problem's data on the mesh, and `cells` is the paper's kind of control.
`system.System` and `jacobian.Jacobian` offer it all to Newton's method, as arrays of `unknowns`.
"""
