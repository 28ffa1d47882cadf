"""Checks of the plain numbers that users pass."""

import math
import numbers
from collections.abc import Sequence, Set
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from .errors import InputError

# A longer range of markers or components is a slip, and would fill the memory.
_LONGEST_RANGE = 10**6
_ARRAY_PROTOCOLS = "__array__", "__array_interface__"
_STAY = str, bytes, tuple, list, np.generic, Expr


def unwrapped(value: Any) -> Any:
    """Return what NumPy reads as an array as one, or as the number that is all it holds."""
    is_array = any(hasattr(type(value), k) for k in _ARRAY_PROTOCOLS) or isinstance(value, Sequence)
    is_endless = isinstance(value, range) and value[_LONGEST_RANGE:]
    if is_array and not (is_endless or isinstance(value, _STAY)):
        value = np.asanyarray(value)
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        return float(value) if value.dtype.kind == "f" else value.item()
    return value


def table(name: str, value: Any) -> NDArray[np.float64]:
    """Return a copy in floats that cannot be changed. None, masks and pandas's NA become NaN."""
    try:
        array: Any = np.ma.asarray(number(value))
        if array.dtype.kind in "mM":
            raise TypeError("it holds dates or durations. Convert them to the mesh's unit of time")
        if array.dtype.kind not in "biufO":
            raise TypeError(f"it holds {array.dtype}")
        if array.dtype.kind == "O":  # NA is the one thing that is its own inequality.
            is_missing = [
                not isinstance(k, bool | np.bool_) and (k != k) is k for k in array.data.flat
            ]
            array = np.ma.where(np.reshape(is_missing, array.shape), np.nan, array)
        found = np.array(array.astype(float).filled(np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is no table of real numbers: {error}") from None
    found.flags.writeable = False
    return found


def is_constant(value: object) -> bool:
    """Return whether `value` is UFL that is made of numbers, Constants and Functions in R."""
    plain = fd.Constant | ufl.classes.ConstantValue | ufl.classes.MultiIndex
    return isinstance(value, Expr) and all(
        k.ufl_element().family() == "Real" if isinstance(k, fd.Function) else isinstance(k, plain)
        for k in traverse_unique_terminals(value)
    )


def number(value: Any) -> object:
    """Return the present value of a scalar that `is_constant`, and anything else `unwrapped`."""
    if not is_constant(value) or value.ufl_shape or isinstance(value, ufl.classes.Condition):
        return unwrapped(value)
    functions = extract_coefficients(value)
    values = {k: fd.Constant(np.reshape(k.dat.data_ro, k.ufl_shape)) for k in functions}
    try:
        return float(ufl.replace(value, values))
    except (ArithmeticError, TypeError, ValueError):
        return math.nan


def real(name: str, value: object) -> float:
    """Return `value` as a finite float."""
    value = number(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name}={value!r}: expected a real number")
    try:
        result = float(value)
    except OverflowError:
        raise InputError(f"{name}: the number is too large for a float") from None
    if math.isnan(result):
        raise InputError(f"{name}=nan: expected a number, not NaN")
    if math.isinf(result):
        raise InputError(f"{name}={result}: expected a finite number")
    return result


def positive(name: str, value: object) -> float:
    """Return `value` as a finite float above zero."""
    if (result := real(name, value)) <= 0:
        raise InputError(f"{name}={result:g}: must be positive")
    return result


def integer(name: str, value: object, *, minimum: int, maximum: float = math.inf) -> int:
    """Return `value` as an int within these limits."""
    is_held, value = is_constant(value), number(value)
    if is_held and isinstance(value, float) and value.is_integer():  # Constants hold only floats.
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name}={value!r}: expected an integer")
    if int(value) < minimum:
        raise InputError(f"{name}={value}: must be at least {minimum}")
    if int(value) > maximum:
        raise InputError(f"{name}={value}: must be at most {maximum:,}")
    return int(value)


def marker(name: str, value: object) -> int | str:
    """Return the name or the number of a marker."""
    return str(value) if isinstance(value, str) else integer(name, value, minimum=0)


def markers(name: str, value: Any) -> tuple[int | str, ...]:
    """Return one marker or several as a tuple."""
    listed = members(name, value)
    if listed == ():
        raise InputError(f"{name} is empty: it lists no marker")
    return tuple(marker(f"{name} marker", item) for item in listed or [value])


def members(name: str, value: Any) -> tuple[object, ...] | None:
    """Return the items of a set, a range or a `sequence`, and None for all else."""
    if isinstance(value, range) and value[_LONGEST_RANGE:]:
        raise InputError(f"{name}={value}: it has more than {_LONGEST_RANGE:,} entries")
    return tuple(value) if isinstance(value, Set | range) else sequence(value)


def sequence(value: Any) -> tuple[object, ...] | None:
    """Return the items of a tuple, list, 1-d array or constant vector, and None for all else."""
    if is_constant(value) and len(value.ufl_shape) == 1:
        return tuple(value)
    if isinstance(value := unwrapped(value), tuple | list) or (
        isinstance(value, np.ndarray) and value.ndim == 1
    ):
        return tuple(unwrapped(item) for item in value)
    return None
