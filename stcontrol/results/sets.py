"""The five sets into which a control sorts the cells."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

SET_NAMES = ("z = a", "a < z < 0", "z = 0", "0 < z < b", "z = b")

Bounds = tuple[float | NDArray[np.float64] | None, float | NDArray[np.float64] | None]


def set_numbers(control: NDArray[np.float64], bounds: Bounds) -> NDArray[np.int8]:
    """Return the place of each cell's set in `SET_NAMES`. Zero is zero also if it is a bound."""
    numbers = 2 + (control > 0).view(np.int8) - (control < 0).view(np.int8)
    for number, bound in zip((0, 4), bounds, strict=True):
        if bound is not None:
            numbers[(control == bound) & (bound != 0)] = number
    return np.asarray(numbers)


def set_sizes(control: NDArray[np.float64], bounds: Bounds, comm: MPI.Comm) -> tuple[int, ...]:
    """Return how many cells each set has, over all ranks."""
    numbers = set_numbers(control, bounds)
    counts = np.array([np.count_nonzero(numbers == k) for k in range(len(SET_NAMES))])
    return tuple(comm.allreduce(counts).tolist())
