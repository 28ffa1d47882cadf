"""The state equation on a window of time: the cells that reach into a span, on any mesh."""

import firedrake as fd
import numpy as np

from ..backend.assembly import MatrixAssembler, Selection, assembler
from ..backend.numbering import cell_nodes, summed, with_halo
from ..linear.part import PartSolver, part_of
from ..mesh.arrays.simplices import Indices
from ..mesh.parallel.graph import node_graph
from . import equations
from .coefficients import Coefficients
from .measured import Flags
from .unknowns import Array, by_node


class Windows:
    """`newton.interface.Windows` explains what this offers. u is `pinned` to these `values`.

    The control is the Function `z`. A window is a domain of its own, with no condition at its last
    time. So the state there feels nothing of the later one, which is not known yet.
    """

    def __init__(self, k: Coefficients, pinned: Flags, values: Array) -> None:
        domain = self._domain = k.domain
        self.comm, self._pinned, self._solver = domain.comm, pinned, PartSolver(domain.dimension)
        self._count, self.sizes = len(k.sizes), np.tile(k.sizes, domain.owned)
        self.forces = np.tile(k.forces, domain.owned)
        self.times, is_first = (
            np.repeat(a, self._count)
            for a in (domain.owned_vertices()[:, -1], domain.facets("start")[1])
        )
        self.offset = k.nodal_offset
        self.first, self.last = float(domain.lower[-1]), float(domain.upper[-1])
        initial = by_node([c.nodal_initial for c in k.components])
        initial = np.nan_to_num(initial, posinf=0, neginf=0)
        self.initial = np.where(pinned, values, np.where(is_first, initial, np.nan))
        corners = domain.vertices()[cell_nodes(domain.p1), -1]
        self._begins, self._ends = corners.min(axis=1), corners.max(axis=1)

        self._selection, self._u = Selection(domain.dg0), fd.Function(k.space)
        self.z, v = k.control.operator.blank(), fd.TestFunction(k.space)
        residual = equations.state_residual(k, self._u, self.z, v)
        self._residual = assembler(residual, self._selection)
        derivative = equations.linearised(k, self._u, self.z, fd.TrialFunction(k.space), v)
        graph = node_graph(domain, self._count)
        self._matrix = MatrixAssembler(derivative, graph, "aij", self._selection)

    def step_at(self, time: float) -> float:
        time += self._domain.slack
        steps = (self._ends - self._begins)[(self._begins <= time) & (time < self._ends)]
        total, count = self.comm.allreduce(np.array([steps.sum(), len(steps)]))
        return float(total / count) if count else self.last - self.first

    def open(self, start: float, end: float, u: Array) -> Array:
        domain, slack = self._domain, self._domain.slack
        is_inside = (self._begins < end - slack) & (self._ends > start + slack)
        self._selection.choose(np.flatnonzero(is_inside))
        cells = cell_nodes(domain.p1)[is_inside]
        is_reached = summed(domain.p1, cells, 1.0) > 0
        is_later = (self.times > start + slack) | (start == self.first)
        self.is_free = np.repeat(is_reached, self._count) & is_later & ~self._pinned
        columns = u.reshape(-1, self._count).T
        return by_node([self._filled(column, cells, is_reached) for column in columns])

    def residual(self, u: Array) -> Array:
        self._u.dat.data_wo.reshape(-1)[:] = np.where(np.isnan(u), 0, u)
        return np.where(self.is_free, self._residual().ravel(), 0)

    def solve(self, right: Array) -> Array | None:
        rows = np.flatnonzero(self.is_free)
        part = part_of(self._matrix.assemble(), rows)
        self._solver.take(part, self.sizes[rows], self.forces[rows])
        if (found := self._solver.solve(right[rows])) is None:
            return None
        change = np.zeros(len(self.times))
        change[rows] = found
        return change

    def _filled(self, u: Array, cells: Indices, wanted: Flags) -> Array:
        """Give each new vertex the value of the known neighbours that are nearest in space."""
        domain, u = self._domain, u.copy()
        places = domain.vertices()[:, :-1] / domain.lengths[:-1].max()
        while domain.anywhere(is_missing := wanted & np.isnan(u)):
            values = with_halo(domain.p1, u)
            is_new = np.isnan(values)[cells]
            cell, first, second = np.nonzero(is_new[:, :, None] & ~is_new[:, None, :])
            new, known = cells[cell, first], cells[cell, second]
            nearness = 1 / (np.sum((places[new] - places[known]) ** 2, axis=1) + 1e-14)
            sums, weights = (
                summed(domain.p1, new[:, None], nearness * k) for k in (values[known], 1)
            )
            if not domain.anywhere(weights > 0):  # A part of Q that begins later.
                u[is_missing] = 0
            np.divide(sums, weights, out=u, where=weights > 0)
        return u
