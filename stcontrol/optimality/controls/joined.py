"""The control of a problem on a mesh: the pieces of each controlled component, in turn."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
from ufl import Form
from ufl.core.expr import Expr

from ...errors import InputError
from ...mesh.calculus import apart
from ...mesh.functions import with_components
from ...mesh.parallel.rows import Sparse
from ...problem.components import about
from ...problem.problem import Part, Problem
from ...results.sets import set_numbers
from ...results.solution import Schedule
from ..component import Component
from ..unknowns import Array
from . import actuators, cells, wall  # noqa: F401
from .control import Control
from .directional import Directional
from .groups import Groups
from .operator import LocalOperator, Operator, operator_of
from .penalty import Linearised, Penalty, Piecewise, RankOne


def control_of(problem: Problem, components: Sequence[Component], forces: Array) -> "MeshControl":
    """Return the problem's control. `forces` are the sizes of all state equations."""
    parts, columns = {}, []
    for c in problem.controlled:
        with about(c, len(components)):
            parts[c] = operator_of(problem.control, components[c])
            columns.append(_weights_and_bounds(components[c].part, parts[c]))
    operator = Joined(parts, forces)
    comm = operator.domain.comm
    rho, mu, lower, upper = map(operator.join, zip(*columns, strict=True))
    given = comm, operator.measures, rho, mu, (lower, upper)
    if problem.sparsity == "spacetime":
        return Control(operator, Penalty(*given))
    numbers, extents = operator.first.grouping(problem.sparsity)
    numbers = np.concatenate([numbers + i * len(extents) for i in range(len(parts))])
    groups = Groups(comm, numbers, operator.measures, np.tile(extents, len(parts)))
    return Control(operator, Directional(*given, groups))


def needs_layers(control: "MeshControl") -> bool:
    """Return whether its groups are made of simplices, which thinning a mesh would break up."""
    is_local = isinstance(control.operator.first, LocalOperator)
    return is_local and isinstance(control.penalty, Directional)


class Joined:
    """B for all components. `parts` has the operator of each controlled one, and all are alike.

    Forms see a Function in `space`, with an entry for each part. `control.LinearMap` explains the
    sizes.
    """

    def __init__(self, parts: dict[int, Operator], forces: Array) -> None:
        self.parts = parts
        self.first = first = next(iter(parts.values()))
        self.domain = domain = first.domain
        self._count = len(forces)
        self._length = len(first.measures)
        self.space = with_components(first.space, len(parts))
        self.measures: Array = self.join([k.measures for k in parts.values()])
        self.strength: Piecewise = self.join([k.force / domain.volume for k in parts.values()])
        self.scales: Piecewise = self.join([float(forces[c]) for c in parts])
        self.density: float = domain.volume / domain.comm.allreduce(first.measures.sum())

    def each(self, values: Array) -> Iterator[tuple[int, Any, Array]]:
        """Yield each controlled component with its operator, and the values of its pieces."""
        for i, (c, part) in enumerate(self.parts.items()):
            yield c, part, values[i * self._length : (i + 1) * self._length]

    def join(self, values: Sequence[Piecewise]) -> Any:
        """Return the values of all pieces, given those of each part. Equal numbers stay one."""
        if len(values) == 1 or all(isinstance(k, float) and k == values[0] for k in values):
            return values[0]
        return np.concatenate([np.broadcast_to(k, self._length) for k in values])

    def load(self, z: Array) -> Array:
        if self._count == 1:
            return self.first.load(z)
        loads = np.zeros((self.domain.owned, self._count))
        for c, part, own in self.each(z):
            loads[:, c] = part.load(own)
        return loads.ravel()

    def means(self, p: Array) -> Array:
        return self.join([k.means(p[c :: self._count]) for c, k in self.parts.items()])

    def form(self, z: Expr, v: Expr) -> Form:
        """Return B z as a form."""
        pairs = zip(self.parts.items(), apart(z), strict=True)
        return sum((part.form(own, apart(v)[c]) for (c, part), own in pairs), Form([]))

    def block(self, slope: Expr, dp: Expr, v: Expr) -> Form:
        """Return what is sparse of B (slope / w) Bᵀ δp, as a form."""
        pairs = zip(self.parts.items(), apart(slope), strict=True)
        return sum((k.block(own, apart(dp)[c], apart(v)[c]) for (c, k), own in pairs), Form([]))

    def low_rank(self, control: Linearised) -> Iterator[tuple[int, Sparse, Sparse]]:
        """Yield the rest of that block as U F Fᵀ Uᵀ: the component, U's owned rows, and F."""
        for i, (c, part, slope) in enumerate(self.each(control.slope)):
            own = None
            if control.rank_one is not None:
                vector, groups = control.rank_one
                count = len(groups.extents) // len(self.parts)
                groups = replace(groups.of(slice(self._length)), extents=groups.extents[:count])
                own = RankOne(vector.reshape(len(self.parts), self._length)[i], groups)
            if factors := part.low_rank(slope, own):
                yield c, factors[0], factors[1]

    def changes_all_entries(self, control: Linearised) -> bool:
        """Return whether a new iterate changes that block on all pieces, and not on a few."""
        return control.rank_one is not None and isinstance(self.first, LocalOperator)

    def write(self, z: Array, function: fd.Function, *, as_slope: bool = False) -> None:
        """Let a Function stand for z in `form`, or for a slope in `block`."""
        columns = function.dat.data_wo.reshape(-1, len(self.parts)).T
        for column, (_, part, own) in zip(columns, self.each(z), strict=True):
            (part.write_slope if as_slope else part.write)(own, column)

    def nodal(self, z: Array) -> Array:
        """Return the values that such a Function would have, with those of the halo."""
        self.write(z, function := fd.Function(self.space))
        return np.asarray(function.dat.data_ro_with_halos)

    def field(self, values: Any, name: str | None = None) -> fd.Function:
        """Return a new Function that stands for these values."""
        function = fd.Function(self.space, name=name)
        self.write(np.broadcast_to(values, len(self.measures)), function)
        return function

    def carried(self, source: "Joined", z: Array) -> Array:
        """Return the values here of a control that has these on another mesh."""
        return self.join([self.parts[c].carried(part, own) for c, part, own in source.each(z)])

    def schedules(self, z: Array) -> list[Array]:
        """Return the `schedule` of each part that has one."""
        tables = (part.schedule(own) for _, part, own in self.each(z))
        return [table for table in tables if table is not None]

    def amplitudes(self, z: Array, bounds: tuple[Piecewise, Piecewise]) -> Schedule | None:
        """Return what a Solution keeps of a control whose Function does not show its values."""
        if self.first.times is None:
            return None

        def table(values: Any) -> Array:
            tables = [part.table(own).astype(float) for _, part, own in self.each(values)]
            return np.stack(tables, axis=-1) if len(tables) > 1 else tables[0]

        return Schedule(self.first.times.copy(), table(z), table(set_numbers(z, bounds)))

    def deviations(self, p: Array) -> list[Array]:
        """Return the `deviations` of all pieces."""
        own = (k.deviations(p[c :: self._count]) for c, k in self.parts.items())
        return list(map(np.concatenate, zip(*own, strict=True)))

    def centres(self) -> Array:
        """Return a point of each owned piece."""
        return np.concatenate([part.centres() for part in self.parts.values()])

    def place(self, flags: Any) -> str:
        """Name one of the flagged pieces, on all ranks. It may be none."""
        flagged = self.each(np.broadcast_to(flags, len(self.measures)))
        return next(filter(None, (part.place(own) for _, part, own in flagged)), "")


MeshControl = Control[Joined]


def _weights_and_bounds(part: Part, operator: Operator) -> tuple[Piecewise, ...]:
    """Return ρ, μ and the two bounds. Outside its region z lies between 0 and 0."""

    def piecewise(name: str, datum: Any, default: float = 0) -> Piecewise:
        if datum is None or isinstance(datum, float):
            return default if datum is None else datum
        return operator.sample(name, datum, "bound" if default else "scalar")

    mu = piecewise("mu", part.mu)
    lower = piecewise("bounds[0]", part.bounds[0], -math.inf)
    upper = piecewise("bounds[1]", part.bounds[1], math.inf)
    if part.control_region is not None:
        inside = operator.region("control_region", part.control_region)
        lower, upper = np.where(inside, lower, 0.0), np.where(inside, upper, 0.0)
    if place := operator.place(mu < 0):
        raise InputError(f"mu is negative near {place}")
    if place := operator.place(np.isposinf(lower) | np.isneginf(upper)):
        raise InputError(f"bounds: no finite control lies within them near {place}")
    if place := operator.place(lower > upper):
        raise InputError(f"bounds cross near {place}: the lower bound exceeds the upper")
    return part.rho, mu, lower, upper
