"""Measure lengths so that refinement cuts across a front more often than along it.

The error of a P1 function along an edge e goes as eᵀ|H|e, where H is the Hessian of the solution.
So |H| is the metric, with its eigenvalues held within a fixed ratio, which bounds the cells' shape.
"""

import firedrake as fd
import numpy as np

from ..backend.assembly import assembler
from ..mesh.domain import Domain
from ..mesh.simplices import Array

MOST_STRETCH = 3  # On the turning wave 2 leaves a tenth more error, and 4 gains nothing.


def metrics(domain: Domain, fields: Array, size: float, units: Array) -> Array:
    """Return a matrix of determinant 1 for each owned vertex, for lengths in these `units`.

    `fields` has a column for each P1 function that the mesh shall suit. `size` is what counts
    as large for them.
    """
    axes, dx = len(units), fd.dx(domain=domain.mesh, degree=1)
    masses = domain.cell_load(1.0)[:, None]
    space = fd.VectorFunctionSpace(domain.mesh, "P", 1)
    scalar, vector, test = fd.Function(domain.p1), fd.Function(space), fd.TestFunction(space)
    gradient = assembler(fd.inner(fd.grad(scalar), test) * dx)
    mean = assembler(fd.inner(vector, test) * dx)

    def slopes(values: Array) -> Array:
        scalar.dat.data[:] = values
        return np.asarray(gradient() / masses * units)

    def smoothed(values: Array) -> Array:
        vector.dat.data[:] = values
        return np.asarray(mean() / masses)

    squares = np.zeros((len(fields), axes, axes))
    for field in fields.T:
        hessians = np.stack([slopes(slope) for slope in slopes(field).T], axis=1)
        hessians += hessians.transpose(0, 2, 1)
        squares += hessians @ hessians
    squares = np.stack([smoothed(squares[:, i]) for i in range(axes)], axis=1)
    values, directions = np.linalg.eigh(squares)
    # Where the fields are all but linear or zero, round-off would choose the directions.
    values = np.maximum(values, 1e-12 * max(domain.largest(values), size**2) or 1)
    values = np.sqrt(np.maximum(values / values[:, -1:], MOST_STRETCH**-4))
    values /= values.prod(axis=1, keepdims=True) ** (1 / axes)
    return np.asarray(directions * values[:, None] @ directions.transpose(0, 2, 1))
