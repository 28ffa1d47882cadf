"""Checks of the plain numbers that users pass."""

import math
import numbers

import numpy as np

from .errors import InputError


def unwrapped(value: object) -> object:
    """Return the number inside a NumPy scalar or 0-d array, and anything else unchanged."""
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        return value.item()
    return value


def real(name: str, value: object, *, allow_infinite: bool = False) -> float:
    """Return `value` as a float that is not NaN."""
    value = unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name}={value!r}: expected a real number")
    try:
        number = float(value)
    except OverflowError:
        raise InputError(f"{name}: the number is too large for a float") from None
    if math.isnan(number):
        raise InputError(f"{name}=nan: expected a number, not NaN")
    if math.isinf(number) and not allow_infinite:
        raise InputError(f"{name}={number}: expected a finite number")
    return number


def positive(name: str, value: object) -> float:
    """Return `value` as a finite float above zero."""
    number = real(name, value)
    if number <= 0:
        raise InputError(f"{name}={number:g}: must be positive")
    return number


def integer(name: str, value: object, *, minimum: int) -> int:
    """Return `value` as an int of at least `minimum`."""
    value = unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name}={value!r}: expected an integer")
    if int(value) < minimum:
        raise InputError(f"{name}={value}: must be at least {minimum}")
    return int(value)


def sequence(value: object) -> tuple[object, ...] | None:
    """Return the items of a tuple, list or 1-d array, and None for anything else."""
    if isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.ndim == 1):
        return tuple(unwrapped(item) for item in value)
    return None
