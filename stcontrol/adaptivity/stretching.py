"""Measure lengths so that refinement cuts across a front more often than along it.

The error of a P1 function along an edge e goes as eᵀ|H|e, where H is the Hessian of the solution.
So |H| is the metric, with its eigenvalues held within a fixed ratio, which bounds the cells' shape.
"""

import numpy as np

from ..mesh.arrays.simplices import Array
from ..mesh.domain import Domain
from .recovery import Recovery

MOST_STRETCH = 3  # On the turning wave 2 leaves a tenth more error, and 4 gains nothing.


def metrics(domain: Domain, fields: Array, size: float, units: Array) -> Array:
    """Return a matrix of determinant 1 for each owned vertex, for lengths in these `units`.

    `fields` has a column for each P1 function that the mesh shall suit. `size` is what counts
    as large for them.
    """
    recovery = Recovery(domain)
    axes = len(units)
    squares = np.zeros((len(fields), axes, axes))
    for field in fields.T:
        hessians = 2 * recovery.hessian(recovery.gradient(field, 0)) * np.outer(units, units)
        squares += hessians @ hessians
    squares = recovery.smoothed(squares)
    values, directions = np.linalg.eigh(squares)
    # Where the fields are all but linear or zero, round-off would choose the directions.
    values = np.maximum(values, 1e-12 * max(domain.largest(values), size**2) or 1)
    values = np.sqrt(np.maximum(values / values[:, -1:], MOST_STRETCH**-4))
    values /= values.prod(axis=1, keepdims=True) ** (1 / axes)
    return np.asarray(directions * values[:, None] @ directions.transpose(0, 2, 1))
