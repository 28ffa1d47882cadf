"""The layout of the unknowns, which is stated here alone."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


class Unknowns(NamedTuple):
    """What stands for u and p, or for their two equations: numbers, arrays or UFL.

    An array of all unknowns has a row for each owned vertex, with these as its columns. A row is a
    block of Newton's matrix, and the value of a vector Function.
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
