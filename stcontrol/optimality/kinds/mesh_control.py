"""The control of a problem on a mesh: the pieces of each controlled component, in turn."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
from ufl import Form
from ufl.core.expr import Expr

from ...errors import InputError
from ...linear.rows import Sparse
from ...mesh.calculus import apart
from ...mesh.functions import with_components
from ...problem.components import about
from ...problem.controls import Actuators, WallControl
from ...problem.problem import Part, Problem
from ..component import Component
from ..control import Control, Piecewise
from ..directional import Groups
from ..unknowns import Array
from .actuators import Amplitudes
from .cells import Cells, UpwindCells
from .grouping import Grouping
from .pieces import LocalPieces, Pieces
from .wall import WallFacets


class MeshControl(Control):
    """`pieces` has those of each controlled component. Outside its region z lies between 0 and 0.

    Forms see a Function in `space`, with an entry for each of them. `sizes` are those of all
    components.
    """

    def __init__(self, problem: Problem, components: Sequence[Component], sizes: Array) -> None:
        self._domain, self._count = components[0].domain, len(components)
        self.pieces: dict[int, Pieces] = {}
        groupings: list[Grouping] = []
        columns, comm = [], self._domain.comm
        for c in problem.controlled:
            with about(c, self._count):
                pieces = self.pieces[c] = _pieces(problem, components[c])
                reach = pieces.force / self._domain.volume
                columns.append((*_costs(components[c].part, pieces), reach, float(sizes[c])))
            if problem.sparsity != "spacetime":
                groupings.append(groupings[0] if groupings else pieces.grouping(problem.sparsity))
        self._length, self.kind = len(pieces.measures), pieces
        self.space = with_components(pieces.space, len(self.pieces))
        measures = self._joined([k.measures for k in self.pieces.values()])
        rho, mu, lower, upper, reach, scales = map(self._joined, zip(*columns, strict=True))
        density = self._domain.volume / comm.allreduce(pieces.measures.sum())
        super().__init__(comm, measures, rho, mu, (lower, upper), reach, scales, density)
        if groupings:
            numbers, extents = groupings[0]
            numbers = np.concatenate([numbers + i * len(extents) for i in range(len(groupings))])
            self.groups = Groups(comm, numbers, measures, np.tile(extents, len(groupings)))

    def load(self, z: Array) -> Array:
        if self._count == 1:
            return self.kind.load(z)
        loads = np.zeros((self._domain.owned, self._count))
        for c, pieces, own in self.each(z):
            loads[:, c] = pieces.load(own)
        return loads.ravel()

    def means(self, p: Array) -> Array:
        return self._joined([k.means(p[c :: self._count]) for c, k in self.pieces.items()])

    def deviations(self, p: Array) -> list[Array]:
        """Return the `deviations` of all pieces."""
        own = (k.deviations(p[c :: self._count]) for c, k in self.pieces.items())
        return list(map(np.concatenate, zip(*own, strict=True)))

    def each(self, values: Array) -> Iterator[tuple[int, Any, Array]]:
        """Yield each controlled component with its pieces, and their values."""
        for i, (c, pieces) in enumerate(self.pieces.items()):
            yield c, pieces, values[i * self._length : (i + 1) * self._length]

    def write(self, z: Array, function: fd.Function) -> Array:
        """Let a Function stand for z. Return z, in the Function's memory if that can be."""
        nodal = function.dat.data_wo.reshape(-1, len(self.pieces))
        for column, (_, pieces, own) in zip(nodal.T, self.each(z), strict=True):
            pieces.write(own, column)
        return function.dat.data_ro if isinstance(self.kind, Cells) and nodal.shape[1] == 1 else z

    def field(self, values: Any, name: str | None = None) -> fd.Function:
        """Return a new Function that stands for these values."""
        function = fd.Function(self.space, name=name)
        self.write(np.broadcast_to(values, len(self.measures)), function)
        return function

    def collect(self, nodal: Array) -> Array:
        """Apply the transpose of `write`."""
        columns = zip(self.pieces.values(), nodal.reshape(-1, len(self.pieces)).T, strict=True)
        return self._joined([pieces.collect(column) for pieces, column in columns])

    @property
    def is_local(self) -> bool:
        """Whether the pieces are simplices, so that a Function can hold a value for each."""
        return isinstance(self.kind, LocalPieces)

    def force(self, z: Expr, v: Expr) -> Form:
        """Return B z as a form."""
        pairs = zip(self.pieces.items(), apart(z), strict=True)
        return sum((pieces.form(own, apart(v)[c]) for (c, pieces), own in pairs), Form([]))

    def block(self, gain: Expr, dp: Expr, v: Expr) -> Form:
        """Return what is sparse of B (gain / w) Bᵀ δp, as a form."""
        blocks = (
            pieces.block(own, apart(dp)[c], apart(v)[c])
            for (c, pieces), own in zip(self.pieces.items(), apart(gain), strict=True)
            if isinstance(pieces, LocalPieces)
        )
        return sum(blocks, Form([]))

    def low_rank(self, gain: Array, along: Array | None) -> Iterator[tuple[int, Sparse, Sparse]]:
        """Yield the rest of that block as U F Fᵀ Uᵀ: the component, U's owned rows, and F."""
        groups, count = np.empty(0, dtype=int), 0
        if self.groups is not None:
            groups, count = (
                self.groups.numbers[: self._length],
                len(self.groups.extents) // len(self.pieces),
            )
        for i, (c, pieces, own) in enumerate(self.each(gain)):
            direction = None if along is None else along.reshape(len(self.pieces), self._length)[i]
            if isinstance(pieces, Amplitudes):
                yield c, pieces.matrix, pieces.weights(own, direction, groups, count)
            elif direction is not None:
                yield c, pieces.combined(direction, groups, count), Sparse(scipy.sparse.eye(count))

    def centres(self) -> Array:
        """Return a point of each owned piece."""
        return np.concatenate([pieces.centres() for pieces in self.pieces.values()])

    def place(self, flags: Any) -> str:
        """Name one of the flagged pieces, on all ranks. It may be none."""
        flagged = self.each(np.broadcast_to(flags, len(self.measures)))
        return next(filter(None, (pieces.place(own) for _, pieces, own in flagged)), "")

    def _joined(self, parts: Sequence[Piecewise]) -> Any:
        if len(parts) == 1 or all(isinstance(k, float) and k == parts[0] for k in parts):
            return parts[0]
        return np.concatenate([np.broadcast_to(k, self._length) for k in parts])


def _pieces(problem: Problem, component: Component) -> Pieces:
    if isinstance(problem.control, WallControl):
        return WallFacets(problem.control, component)
    data, region = component.datum, component.part.control_region
    cells = Cells(data) if component.drift is None else UpwindCells(data, component.drift)
    if isinstance(problem.control, Actuators):
        within = None if region is None else data.region("control_region", region)
        return Amplitudes(problem.control, data, cells, within)
    return cells


def _costs(part: Part, pieces: Pieces) -> tuple[Piecewise, Piecewise, Piecewise, Piecewise]:
    """Return ρ, μ and the bounds."""

    def piecewise(name: str, datum: Any, default: float = 0) -> Piecewise:
        if datum is None or isinstance(datum, float):
            return default if datum is None else datum
        return pieces.sample(name, datum, "bound" if default else "scalar")

    mu = piecewise("mu", part.mu)
    lower = piecewise("bounds[0]", part.bounds[0], -math.inf)
    upper = piecewise("bounds[1]", part.bounds[1], math.inf)
    if part.control_region is not None:
        inside = pieces.region("control_region", part.control_region)
        lower, upper = np.where(inside, lower, 0.0), np.where(inside, upper, 0.0)
    if place := pieces.place(mu < 0):
        raise InputError(f"mu is negative near {place}")
    if place := pieces.place(np.isposinf(lower) | np.isneginf(upper)):
        raise InputError(f"bounds: no finite control lies within them near {place}")
    if place := pieces.place(lower > upper):
        raise InputError(f"bounds cross near {place}: the lower bound exceeds the upper")
    return part.rho, mu, lower, upper
