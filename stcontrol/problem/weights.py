"""Checks of the weights in J, and of bounds."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from operator import itemgetter
from typing import Any

from .. import arguments
from ..errors import InputError
from . import data
from .data import Datum
from .materials import ByMaterial


def checked_rho(name: str, rho: object) -> Any:
    """Return a positive weight."""
    return checked_weight(name, rho, arguments.positive)


def checked_mu(name: str, mu: object) -> Any:
    """Return a datum of (x, t) that is not negative."""
    return not_negative(name, data.checked(name, mu, ("x", "t")))


def not_negative(name: str, datum: Any) -> Any:
    if isinstance(datum, ByMaterial):
        return ByMaterial.checked(name, datum, not_negative)
    if isinstance(weight := arguments.number(datum), float) and weight < 0:
        raise InputError(f"{name}={weight:g}: must not be negative")
    return datum


def checked_weight(name: str, weight: object, check: Callable[[str, object], float]) -> Any:
    """Return a Constant as it is, because the user may assign to it between two solves."""
    number = check(name, weight)
    return weight if arguments.is_constant(weight) else number


def checked_bounds(name: str, bounds: object) -> tuple[Datum | None, Datum | None]:
    if isinstance(bounds, Mapping):
        pairs = ByMaterial.checked(name, bounds, checked_bounds)
        bounds = [pairs.mapped(itemgetter(side)) for side in (0, 1)]
    pair = (None, None) if bounds is None and name != "bounds" else arguments.sequence(bounds)
    if pair is None or len(pair) != 2:
        raise InputError(f"{name}={bounds!r}: expected a pair (lower, upper), None for no bound")

    def checked(label: str, bound: Any, absent: float) -> Any:
        if isinstance(bound, Mapping):
            own = ByMaterial.checked(label, bound, partial(checked, absent=absent))
            if all(k is None for k in own.values()):
                return None
            return own.mapped(lambda k: float(data.capped(absent)) if k is None else k)
        if not isinstance(bound, float) or not math.isinf(bound):
            return None if bound is None else data.checked(label, bound, ("x", "t"), "bound")
        if bound != absent:
            raise InputError(f"{name}={pair}: no finite value lies within them")
        return None

    lower, upper = (
        checked(f"{name}[{i}]", pair[i], k) for i, k in enumerate((-math.inf, math.inf))
    )
    if isinstance(lower, float) and isinstance(upper, float) and lower > upper:
        raise InputError(f"{name}={pair}: the lower bound exceeds the upper")
    return lower, upper
