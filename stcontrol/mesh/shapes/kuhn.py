"""The Kuhn mesh of a grid: each simplex is a path that takes one step up along each axis."""

import itertools

import numpy as np
from firedrake.petsc import PETSc

from ..arrays.simplices import Array, Indices, Simplices


def kuhn_arrays(axes: list[Array]) -> Simplices:
    """Return the mesh of the grid with these coordinates, with two markers for each axis."""
    shape = np.array([len(axis) for axis in axes])
    numbers = np.arange(shape.prod(), dtype=PETSc.IntType).reshape(shape, order="F")

    def paths(grid: Indices) -> Indices:
        firsts = grid[(slice(-1),) * grid.ndim].ravel()
        strides = [grid[tuple(unit)] - grid.flat[0] for unit in np.eye(grid.ndim, dtype=int)]
        orders = itertools.permutations(strides)
        steps = np.array([np.cumsum([0, *order]) for order in orders], dtype=numbers.dtype)
        return np.add.outer(firsts, steps).reshape(-1, grid.ndim + 1)

    points = np.column_stack([k.ravel(order="F") for k in np.meshgrid(*axes, indexing="ij")])
    ends = enumerate(itertools.product(range(len(axes)), (0, -1)), start=1)
    return Simplices(points, paths(numbers), {m: paths(numbers.take(i, a)) for m, (a, i) in ends})
