"""Where a formula may change faster than a rule of degree 5 can follow.

Only its nonlinear functions can make it do so: a `Switch` where its argument changes sign, and a
`Bend` where its argument changes by much. Those arguments are smooth where the formula is not, once
the functions within them are resolved. So a few of their values on a piece show a feature, however
thin it is. Measured data have `Knots`, between which they are nearly linear.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from ufl import classes

from ..mesh.arrays.simplices import Array
from ..mesh.domain import Domain, once_per_mesh
from ..mesh.pointwise import OPERATIONS
from .datum import Datum
from .knots import longest_steps
from .pieces import Pieces, Stencil

# The rule misses under 0.3 % of exp(g), if g has at most these first and second differences.
_FIRST, _SECOND = 6.01, 3.01
# How much faster than exp a function changes, and beyond which argument it is flat or a tail.
_BENDS: dict[type, tuple[float, float]] = {
    classes.Exp: (1, 16),
    **dict.fromkeys([classes.Sinh, classes.Cosh], (2.5, 16)),
    **dict.fromkeys([classes.Tanh, classes.Erf], (2.5, 8)),
}
_SWITCHES: dict[type, Callable[[Array, Array], Array]] = {
    **dict.fromkeys([classes.LT, classes.LE], lambda g, _: g < 0),
    **dict.fromkeys([classes.GT, classes.GE], lambda g, _: g > 0),
    classes.Abs: lambda g, _: np.abs(g),
    classes.MinValue: lambda g, b: b + np.minimum(g, 0),
    classes.MaxValue: lambda g, b: b + np.maximum(g, 0),
}
_COMPARISONS = classes.LT, classes.LE, classes.GT, classes.GE, classes.EQ, classes.NE
_EXACT_POWER = 5
# A border counts as flat if its second difference is this share of its first. A ball then has its
# volume to 0.3 %.
_FLAT = 0.101
# The rule can follow a kink whose argument changes in a cell by this share of the values' range.
_KINK = 0.301
# A border within this share of a piece's corner passes through it, as single precision has it.
_TOUCHING = 2e-5


class Feature(ABC):
    """It varies along `axes`, and has so many others within it: its `depth`."""

    depth = 0

    def __init__(self, datum: Datum, axes: set[int]) -> None:
        self._datum, self.axes, d = datum, axes, datum.domain.dimension
        self.in_space, self.in_time = bool(axes - {d}), d in axes

    @abstractmethod
    def roughness(self, pieces: Pieces) -> Array:
        """Return for each piece a number that is above 1 if the rule would miss this feature."""

    def may_show(self, least: float) -> bool:
        """Return false if a quick look finds no cell with so much roughness."""
        return True

    def _moves_corners(self, pieces: Pieces) -> bool:
        return self.in_space or not pieces.has_span


class Knots(Feature):
    """Planes across one axis, at which measured data bend."""

    def __init__(self, datum: Datum, axis: int, knots: Array) -> None:
        super().__init__(datum, {axis})
        self._axis, self._knots = axis, knots

    def roughness(self, pieces: Pieces) -> Array:
        """Two knots at one end are a jump there, which the values at the vertices would blur."""
        places, _, slack = self._places(pieces)
        ends = np.searchsorted(self._knots, [places.T - slack, places.T + slack])
        has_jump = np.any(ends[1] - ends[0] > 1, axis=0)
        return np.where(self.distances(pieces).any(axis=1) | has_jump, np.inf, 0)

    def distances(self, pieces: Pieces) -> Array:
        """Return in each piece's rows how far they lie from a knot within it, or zeros."""
        places, own, slack = self._places(pieces)
        low, high = places.min(axis=1), places.max(axis=1)
        first, last = (np.searchsorted(self._knots, end) for end in (low + slack, high - slack))
        # The roundest number among those is the same for neighbours, and halves what is left.
        bits = np.maximum(np.frexp(first ^ last)[1] - 1, 0)
        knots = self._knots[(last >> bits << bits) - 1]
        distances = np.zeros(pieces.rows.shape[1:])
        distances[:, own] = (places - knots[:, None]) * (last > first)[:, None]
        return distances

    def _places(self, pieces: Pieces) -> tuple[Array, slice, Array]:
        """Return the coordinate in the rows along which it varies, those rows, and a tolerance."""
        rows, k = pieces.rows[self._axis], pieces.corners
        own = slice(k) if self._moves_corners(pieces) else slice(k, None)
        places = rows[:, own] + rows[:, k if own.stop else 0, None]
        return places, own, _TOUCHING * np.ptp(places, axis=1)


class OfAnArgument(Feature):
    """A function whose `argument` follows from the values of some steps."""

    def __init__(
        self,
        datum: Datum,
        steps: tuple[int, ...],
        argument: Callable[..., Array],
        window: tuple[float, float] = (-math.inf, math.inf),
    ) -> None:
        super().__init__(datum, datum.axes(steps))
        self._steps, self._argument, self._window = steps, argument, window

    def roughness(self, pieces: Pieces) -> Array:
        return np.asarray(self.along_edges(pieces, {})[0].max(axis=1, initial=0))

    def along_edges(self, pieces: Pieces, columns: "Columns") -> tuple[Array, Stencil]:
        """Return the roughness along each line of a stencil."""
        stencil = pieces.stencil(self._moves_corners(pieces), self.in_time)
        values, first, second = self._differences(pieces, stencil, columns)
        return self._reaches(values, second)[:, None] * self._bound(first, second), stencil

    def may_show(self, least: float) -> bool:
        """Look at a grid with the steps of the largest cell."""
        domain = self._datum.domain
        if self._datum.measured or (ticks := _grid(domain.unbroken)) is None:
            return True
        with np.errstate(all="ignore"):
            values = self._argument(*self._datum.formula.at(self._steps, np.ix_(*ticks), {}))
            slopes = {axis: np.diff(values, axis=axis) for axis in self.axes}
            first = sum(np.abs(k).max() for k in slopes.values())
            roots = (np.abs(np.diff(k, axis=axis)).max() ** 0.5 for axis, k in slopes.items())
            second = (sum(roots) / 2) ** 2
            is_far = values.min() - 4 * second > self._window[1]  # That allows for a cone's tip.
            is_far |= values.max() + 4 * second < self._window[0]
            return domain.anywhere(not (is_far or self._bound(first, second) < least))

    def scale(self) -> float:
        """Return about the largest modulus of the argument in Q."""
        with np.errstate(all="ignore"):
            values = np.abs(self._argument(*self._datum.on_a_grid(self._steps)))
        return float(values.max(initial=0, where=np.isfinite(values))) or 1.0

    def _bound(self, first: Any, second: Any) -> Any:
        """Return the roughness for these differences."""
        return np.maximum(first / _FIRST, np.sqrt(second / _SECOND))

    def _reaches(self, values: Array, second: Array) -> Any:
        """Return on which pieces the argument may lie within its window."""
        bend = second.max(axis=1, initial=0)
        low, high = np.fmin.reduce(values, 1) - bend, np.fmax.reduce(values, 1) + bend
        return (high > self._window[0]) & (low < self._window[1])

    @np.errstate(all="ignore")
    def _differences(
        self, pieces: Pieces, stencil: Stencil, columns: "Columns"
    ) -> tuple[Array, Array, Array]:
        values = self._argument(
            *on_a_stencil(self._datum, self._steps, pieces, stencil[0], columns)
        )
        a, middle, b = (values[:, k] for k in stencil.lines.T)
        first, second = np.abs(a - middle) + np.abs(b - middle), np.abs(a + b - 2 * middle)
        return values, *(np.nan_to_num(k, posinf=0) for k in (first, second))  # type: ignore[return-value]


class Bend(OfAnArgument):
    """A smooth function. Its argument is scaled to change it as fast as exp's does."""


class Wave(Bend):
    """A periodic function. While the rule follows it, values at the vertices have no bias."""

    def roughness(self, pieces: Pieces) -> Array:
        found = super().roughness(pieces)
        return np.where(found > 1, found, 0)


class Pole(Bend):
    """A quotient, whose argument is a logarithm. Where that is linear, it is another's `Bend`."""

    def _bound(self, first: Any, second: Any) -> Any:
        return super()._bound(0, second)


class Linear(NamedTuple):
    """An argument in the pieces' `rows`, with its largest `change` along an edge.

    It may vanish on those that are `is_near`. On some of those it `is_bent`.
    """

    rows: Array
    change: Array
    is_near: Any
    is_bent: Any


class Switch(OfAnArgument):
    """A comparison, a modulus, a minimum or a maximum, which is the step with this `number`."""

    def __init__(self, datum: Datum, operands: tuple[int, ...], number: int) -> None:
        super().__init__(datum, operands, lambda a, b=0: a - b, (0, 0))
        self.number, self._operation = number, _SWITCHES[datum.formula.steps[number].kind]
        domain = datum.domain
        digits = np.max(np.maximum(-domain.lower, domain.upper) / domain.lengths)
        self._noise = 1e-13 * digits * self.scale() if self.axes else 0.0
        self._roots = [OfAnArgument(datum, (k,), np.abs) for k in datum.roots(operands)]
        self.is_kink, self._harmless = datum.formula.steps[number].kind not in _COMPARISONS, 0.0
        if self.axes and self.is_kink:
            (values,) = datum.on_a_grid((number,))
            self._harmless = _KINK * np.ptp(
                values[np.isfinite(values)] if np.isfinite(values).any() else 0
            )

    def roughness(self, pieces: Pieces) -> Array:
        found = self.on_rows(pieces, {})
        is_crossed = (found.rows.min(axis=1) < 0) & (found.rows.max(axis=1) > 0)
        if self.in_space and self.in_time and pieces.has_span:
            is_crossed = found.is_near
        return np.where((is_crossed | found.is_bent) & (found.change > self._harmless), np.inf, 0)

    def along_edges(self, pieces: Pieces, columns: "Columns") -> tuple[Array, Stencil]:
        """A root, such as a distance, is like a quadratic only on pieces far from its tip."""
        stencil = pieces.stencil(self._moves_corners(pieces), self.in_time)
        values, first, second = self._differences(pieces, stencil, columns)
        second = np.where(second > self._noise, second, 0)
        roughness = second / (_FLAT * first.max(axis=1, keepdims=True, initial=0) + self._noise)
        for root in self._roots:
            sizes, changes, _ = root._differences(pieces, stencil, columns)
            roughness = np.fmax(
                roughness, changes / (sizes.max(axis=1, keepdims=True) + self._noise)
            )
        return (self._reaches(values, second) & second.any(axis=1))[:, None] * roughness, stencil

    def on_rows(self, pieces: Pieces, columns: "Columns") -> Linear:
        """Return the linear function that stands for the argument on each piece."""
        stencil = pieces.stencil(self._moves_corners(pieces), self.in_time)
        values, first, second = self._differences(pieces, stencil, columns)
        change = first.max(axis=1, initial=0)
        a, middle, b = (values[:, k] for k in stencil.lines.T)
        count, second = len(np.unique(stencil.edges)), np.where(second > self._noise, second, 0)
        # With this shift it has the mean of a quadratic, so that chords do not shrink a ball.
        sags = np.where(second > 0, 2 * middle - a - b, 0)
        shift = 2 * sags.sum(axis=1, keepdims=True) / max(count * (count + 1), 1)
        values = np.where(np.abs(values) > _TOUCHING * change[:, None] + self._noise, values, 0)
        is_near, rows = self._reaches(values, second), np.zeros(pieces.rows.shape[1:])
        rows[:, stencil.edges] = (values + shift)[:, stencil.lines[:, ::2]]
        return Linear(rows, change, is_near, is_near & second.any(axis=1))

    def operation(self, linear: Array) -> Callable[..., Array]:
        """Return its function of the operands, with this argument wherever that is not NaN."""
        return lambda a, b=0: self._operation(np.where(np.isnan(linear), a - b, linear), b)

    def _bound(self, first: Any, second: Any) -> Any:
        return math.inf if not first <= self._harmless else 0


@once_per_mesh
def _grid(domain: Domain) -> list[Array] | None:
    """Return ticks around this rank's vertices, unless far more points than those lie on them."""
    points, ticks = domain.vertices() if len(domain.vertices()) else domain.lower[None], []
    for along, step in zip(points.T, longest_steps(domain), strict=True):
        count = max(math.ceil(np.ptp(along) / step - 1e-6), 2) + 1
        ticks.append(along.min() + step * np.arange(count))
    return None if domain.anywhere(math.prod(map(len, ticks)) > 8 * len(points) + 1e4) else ticks


def features_of(datum: Datum) -> Iterator[Feature]:
    """Yield each, after those within it."""
    for own in datum.measured.values():
        knots = list(enumerate(own.knots))[::-1]  # Time first, whose cuts make the fewest pieces.
        yield from (Knots(datum, axis, k) for axis, k in knots if len(k))
    depths: list[int] = []
    for number, step in enumerate(datum.formula.steps):
        depths.append(max((depths[k] for k in step.operands), default=0))
        if any(datum.measured[k].is_searched for k in step.functions):
            continue
        if step.operands and (found := _feature(datum, number)) and found.axes:
            found.depth = depths[number] = depths[number] + 1
            yield found


def _feature(datum: Datum, number: int) -> Feature | None:
    kind, operands = datum.formula.steps[number][:2]
    if kind in _SWITCHES:
        return Switch(datum, operands, number)
    if kind in _BENDS:
        rate, reach = _BENDS[kind]
        return Bend(datum, operands[-1:], lambda g: rate * g, (-rate * reach, rate * reach))
    if kind in (classes.Sin, classes.Cos, classes.BesselJ):
        return Wave(datum, operands[-1:], lambda g: 1.5 * g)
    if kind is classes.Atan:
        return Bend(datum, operands, lambda g: 2 * np.arcsinh(g))
    if kind is classes.Division:
        return Pole(datum, operands[1:], lambda g: 2 * np.log(np.abs(g)))
    if kind is not classes.Power:
        return None
    if datum.axes(operands[1:]):
        return Bend(datum, operands, lambda a, b: b * np.log(a), (-16, 16))
    (power,) = datum.formula.at(operands[1:], (), {})
    if power < 0:
        return Pole(datum, operands[:1], lambda g: 2 * power * np.log(np.abs(g)))
    if power <= _EXACT_POWER:
        return None
    rate = power / Bend(datum, operands[:1], np.abs).scale()
    return Bend(datum, operands[:1], lambda g: rate * g)


Columns = Mapping[Switch, int]
"""The curved switches that have been cut, each with the column that has its linear argument.

Their borders are those cuts. So two borders that lie close together keep their distance.
"""


def on_pieces(
    datum: Datum, steps: tuple[int, ...], pieces: Pieces, weights: Array, columns: Columns
) -> list[Array]:
    """Return the values of some steps, as pieces × points."""
    return datum.at(steps, *_points(datum, pieces, weights, columns))


def on_a_stencil(
    datum: Datum, steps: tuple[int, ...], pieces: Pieces, weights: Array, columns: Columns
) -> list[Array]:
    """Do so on pieces within which nothing jumps. A border would put their corners in doubt."""
    weights = np.vstack([weights, pieces.rule(1)[1]])
    points, given = _points(datum, pieces, weights, columns)

    def at_the_centre(operation: Callable[..., Any], *operands: Any) -> Any:
        if not np.ndim(holds := operation(*operands)):
            return holds
        return np.repeat(holds[len(weights) - 1 :: len(weights)], len(weights))

    for number, step in enumerate(datum.formula.steps):
        if step.kind in _COMPARISONS:
            given[number] = partial(at_the_centre, given.get(number, OPERATIONS[step.kind]))
    beside = points + 10 * _TOUCHING * (points[..., -1:] - points) if datum.measured else None
    return [k[:, :-1] for k in datum.at(steps, points, given, beside)]


def _points(
    datum: Datum, pieces: Pieces, weights: Array, columns: Columns
) -> tuple[Array, dict[int, Any]]:
    given = {k.number: k.operation(pieces.at(weights, i).ravel()) for k, i in columns.items()}
    return pieces.at(weights, slice(datum.domain.dimension + 1)), given
