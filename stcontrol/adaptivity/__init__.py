"""Meshes that follow the solution: `run.solve_adaptive`, and `indicator.error_indicator`.

`marking` chooses the cells to refine, and `stretching` the directions. For one of the `goals`,
`sizing` gives a metric instead.
"""
