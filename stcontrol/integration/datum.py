"""A formula together with the measured data that it holds, at any points."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import firedrake as fd
import numpy as np
from ufl import classes

from ..mesh.arrays.simplices import Array
from ..mesh.domain import Domain
from ..mesh.pointwise import Formula, Given


class Measured(NamedTuple):
    """A datum with values `at` any points, that varies along these `axes` and has `knots` on each.

    One that `is_searched` costs much for each point, and all ranks must ask it together.
    """

    at: Callable[[Array], Array]
    axes: set[int]
    knots: list[Array]
    is_searched: bool


class Datum:
    """A formula whose Functions are `measured`."""

    def __init__(
        self, formula: Formula, measured: Mapping[fd.Function, Measured], domain: Domain
    ) -> None:
        self.formula, self.domain = formula, domain
        self.measured = {k: measured[k] for k in formula.functions}
        self.is_searched = any(k.is_searched for k in self.measured.values())

    def axes(self, steps: tuple[int, ...]) -> set[int]:
        """Return the coordinates on which these steps depend."""
        own = [self.formula.steps[k] for k in steps]
        measured = (self.measured[k].axes for step in own for k in step.functions)
        return set[int]().union(*measured, *(step.axes for step in own))

    @property
    def kind(self) -> tuple[bool, bool]:
        """Whether it varies in space, and in time."""
        axes, d = self.axes(self.formula.results), self.domain.dimension
        return bool(axes - {d}), d in axes

    def at(
        self, steps: tuple[int, ...], points: Array, given: Given, beside: Array | None = None
    ) -> list[Array]:
        """Return their values at an array of axes × points. Measured data may be taken `beside`."""
        flat, given = points.reshape(len(points), points[0].size), dict(given)
        for k, own in self.measured.items():
            if any(k in self.formula.steps[step].functions for step in steps):
                given[k] = own.at(flat if beside is None else beside.reshape(flat.shape))
        values = self.formula.at(steps, flat, given)
        return [np.broadcast_to(k, flat.shape[1]).reshape(points.shape[1:]) for k in values]

    def roots(self, steps: tuple[int, ...]) -> list[int]:
        """Return the square roots that these steps need, as far as they vary."""
        formula = self.formula

        def is_root(kind: type, operands: tuple[int, ...]) -> bool:
            is_power = kind is classes.Power and not self.axes(operands[1:])
            return kind is classes.Sqrt or (is_power and formula.at(operands[1:], (), {})[0] == 0.5)

        return [
            k for k, _ in formula.plan(steps) if self.axes((k,)) and is_root(*formula.steps[k][:2])
        ]

    def on_a_grid(self, steps: tuple[int, ...]) -> list[Array]:
        """Return their values at a few points all over Q."""
        ticks = np.linspace(self.domain.lower, self.domain.upper, 7).T
        return self.at(steps, np.array(np.meshgrid(*ticks, indexing="ij")), {})
