"""The optimality system on one mesh. Beside the paper, read `equations`, `costs` and `controls`.

`coefficients` puts a problem's data on the mesh. `system.System` and `jacobian.Jacobian` offer it
all to Newton's method, as arrays of `unknowns`.
"""
