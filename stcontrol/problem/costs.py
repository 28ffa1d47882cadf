"""The further terms of J that a problem may have: the integral of any density, and sensors."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import arguments
from ..errors import InputError
from . import data
from .data import store

Table = NDArray[np.float64]


class CostKind:
    """What a problem takes among its `costs`."""

    def check(self, components: int) -> None:
        """Raise unless it suits a problem with so many components."""


@dataclass(frozen=True)
class Cost(CostKind):
    """∫ density, where that is a function of u or (u, x, t).

    The integral is over Q, or over the walls with the markers `wall`, or with `final` over Ω at the
    last time. The density need not be convex, and its derivative may have kinks.
    """

    density: Callable[..., Any] | Mapping[Any, Any]
    wall: int | str | Iterable[int | str] | None = None
    final: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.final, bool | np.bool_):
            raise InputError(f"Cost final={self.final!r}: expected True or False")
        if self.wall is not None:
            store(self, wall=arguments.markers("Cost wall", self.wall))
            if self.final:
                raise InputError("Cost takes a wall or final=True, and not both")

    def check(self, components: int) -> None:
        if self.wall is not None and isinstance(self.density, Mapping):
            data.on_walls("Cost density", self.density)
        store(self, density=data.checked_reaction("Cost density", self.density, components))


class Sensors(CostKind):
    """½ Σⱼ weightⱼ ∫ (u(xⱼ, t) − yⱼ(t))² dt, for the `points` xⱼ and one `component` of u.

    `values` has a row for each of the rising `times`, and a column for each point. yⱼ is linear
    between its readings, and a span that touches a NaN is left out. A reading with no neighbour
    holds for half of the spans beside it. All arguments are copied.
    """

    def __init__(
        self,
        points: ArrayLike,
        times: ArrayLike,
        values: ArrayLike,
        weight: ArrayLike = 1,
        component: int = 0,
    ) -> None:
        self.component = arguments.integer("Sensors component", component, minimum=0)
        self.times = _checked_times(_table("times", times))
        readings, places = _table("values", values), _table("points", points)
        self.values = readings[:, None] if readings.ndim == 1 else readings
        if self.values.ndim != 2 or len(self.values) != len(self.times):
            raise InputError(
                f"Sensors: values has the shape {readings.shape}, and needs a row for each of the "
                f"{len(self.times)} times and a column for each point"
            )
        count = self.values.shape[1]
        if places.ndim < 2:  # One point, or one coordinate for each.
            places = places.reshape((1, -1) if count == 1 else (-1, 1))
        if places.ndim > 2 or len(places) != count or not 1 <= places.shape[1] <= 3:
            raise InputError(
                f"Sensors: points has the shape {places.shape}, and needs a row of coordinates for "
                f"each of the {count} columns of values"
            )
        self.points, weights = places, _table("weight", weight)
        if weights.shape not in ((), (count,)):
            raise InputError(f"Sensors: weight has {weights.size} entries, for {count} sensors")
        self.weight = np.broadcast_to(weights, count)
        self._check_numbers()

    def check(self, components: int) -> None:
        if self.component >= components:
            raise InputError(
                f"Sensors component={self.component} is out of range for components={components}"
            )

    def __repr__(self) -> str:
        return f"<Sensors: {len(self.points)} points, {len(self.times)} times>"

    def _check_numbers(self) -> None:
        for name, is_bad, fault in (
            ("points", ~np.isfinite(self.points), "is not finite"),
            (
                "weight",
                ~(np.isfinite(self.weight) & (self.weight >= 0)),
                "is negative or no number",
            ),
            ("values", np.isinf(self.values), "is infinite. Mark a gap by NaN"),
        ):
            if is_bad.any():
                raise InputError(f"Sensors: {name}{np.argwhere(is_bad)[0].tolist()} {fault}")
        if np.all(np.isnan(self.values) | (self.weight == 0)):
            raise InputError("Sensors: no sensor with a weight has a reading")


def checked_costs(given: Any, components: int) -> tuple[CostKind, ...]:
    """Return one cost or a list of them as a tuple."""
    every = tuple(given) if isinstance(given, list | tuple) else () if given is None else (given,)
    for i, cost in enumerate(every):
        if not isinstance(cost, CostKind):
            raise InputError(f"costs[{i}]={cost!r}: expected Cost(...) or Sensors(...)")
        cost.check(components)
    return every


def _table(name: str, given: Any) -> Table:
    return arguments.table(f"Sensors: {name}", given)


def _checked_times(times: Table) -> Table:
    times = times[:, 0] if times.shape[1:] == (1,) else times
    if times.ndim != 1 or len(times) < 2:
        raise InputError(f"Sensors: times has the shape {times.shape}: expected 2 or more numbers")
    if (is_bad := ~np.isfinite(times)).any():
        raise InputError(f"Sensors: times[{is_bad.argmax()}] is not finite")
    if (is_bad := np.diff(times) <= 0).any():
        row = is_bad.argmax() + 1
        raise InputError(
            f"Sensors: times must rise, and row {row} has {times[row]:g} after {times[row - 1]:g}"
        )
    return times
