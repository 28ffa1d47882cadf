"""The five sets into which a control sorts the cells."""

import numpy as np
from numpy.typing import NDArray

ZERO_SET = 2
Bounds = tuple[float | NDArray[np.float64] | None, float | NDArray[np.float64] | None]


def set_numbers(control: NDArray[np.float64], bounds: Bounds) -> NDArray[np.int8]:
    """Return the place of each cell's set in `SET_NAMES`. Zero is zero also if it is a bound."""
    numbers = ZERO_SET + (control > 0).view(np.int8) - (control < 0).view(np.int8)
    for number, bound in zip((0, 4), bounds, strict=True):
        if bound is not None:
            numbers[(control == bound) & (bound != 0)] = number
    return np.asarray(numbers)
