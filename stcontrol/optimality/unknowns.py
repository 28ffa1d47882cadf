"""The layout of the unknowns, which is stated here alone.

A node is one component at one vertex, and the components of a vertex follow each other. So u is a
flat array also in a system, and Newton's method need not know how many components there are.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


class Unknowns(NamedTuple):
    """What stands for u and p, or for their two equations: numbers, arrays or UFL.

    An array of all unknowns has a row for each owned node, with these as its columns. The rows of a
    vertex are a block of Newton's matrix, and the value of a vector Function.
    """

    state: Any
    adjoint: Any

    @classmethod
    def of(cls, array: NDArray[Any]) -> "Unknowns":
        """Return the columns of an array, or the entries of one row."""
        return cls(*array.T)

    def array(self) -> NDArray[Any]:
        """Return the array with these columns, or the row with these entries."""
        return np.stack(np.broadcast_arrays(*self), axis=-1)


WIDTH = len(Unknowns._fields)


def by_node(columns: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Return the values at the nodes, given those of each component at the vertices."""
    return columns[0] if len(columns) == 1 else np.stack(columns, axis=-1).ravel()
