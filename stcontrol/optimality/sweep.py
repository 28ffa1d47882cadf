"""The state equation of the scheme "causal", on one slab after another."""

from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ..backend.assembly import MatrixAssembler, Selection, assembler
from ..backend.broken import Nodes
from ..backend.numbering import cell_nodes, least_at_nodes, summed, with_halo
from ..linear.blocks import add_entries, pin
from ..linear.part import PartSolver
from ..mesh.arrays.simplices import Indices
from ..mesh.broken import BEFORE, Broken
from ..mesh.functions import with_components
from ..mesh.parallel.graph import local_pairs, with_blocks
from ..mesh.parallel.links import global_links
from . import equations
from .coefficients import Coefficients
from .measured import Flags
from .unknowns import Array, by_node


class Slabs:
    """`newton.interface.Slabs` explains what this offers. u is `pinned` to these `values`.

    The control is the Function `z`, and the state equation has this `load`. All slabs are folded
    onto the nodes of one, so that a slab's matrix costs no more than its own cells.
    """

    def __init__(self, k: Coefficients, pinned: Flags, values: Array, load: Array) -> None:
        domain, heat = k.domain, k.stored_heat
        assert isinstance(domain, Broken) and heat is not None
        self._domain, self._heat, self._count = domain, heat, len(k.sizes)
        self._pinned, self._values, self._load = pinned, values, load
        self.comm, self.levels = domain.comm, domain.levels
        self._offset, self._solver = k.nodal_offset, PartSolver(domain.dimension)
        self._starts = np.searchsorted(
            domain.layer[: domain.owned], 2 * np.arange(len(self.levels))
        )
        self._folded = self._fold()
        space = with_components(self._folded, self._count)
        self._sizes, self._forces = (np.tile(own, self._room) for own in (k.sizes, k.forces))
        self._cells = np.argsort(domain.slab, kind="stable")
        self._first_cells = np.searchsorted(domain.slab[self._cells], np.arange(len(self.levels)))
        self._selection, self._u = Selection(domain.dg0), fd.Function(k.space)
        self.z, v = k.control.operator.blank(), fd.TestFunction(space)
        form = equations.state_form(k, self._u, self.z, v)
        self._left_side = assembler(form, self._selection)
        derivative = equations.linearised(k, self._u, self.z, fd.TrialFunction(space), v)
        graph = with_blocks(self._graph(), self._count)
        self._matrix = MatrixAssembler(derivative, graph, "aij", self._selection)

    @property
    def state(self) -> Array:
        return np.asarray(self._u.dat.data_ro.ravel())

    def open(self, slab: int) -> Array:
        domain, count = self._domain, self._count
        if not slab:
            self._u.dat.data_wo.reshape(-1)[:] = self._values
        self._slab, nodes = slab, np.arange(*self._starts[slab : slab + 2])
        self._rows = rows = slice(*count * self._starts[slab : slab + 2])
        self._selection.choose(cells := self._cells[slice(*self._first_cells[slab : slab + 2])])
        before = self.state if slab else self._heat.initial
        before = before.reshape(-1, count)[domain.sides[domain.vertex[nodes], BEFORE]]
        guess = np.column_stack([self._spread(k, nodes, cells) for k in before.T]).ravel()
        self._is_free = self._padded(~self._pinned[rows])
        self.sizes, self.forces = self._sizes[: len(guess)], self._forces[: len(guess)]
        self.offset = self._offset[rows]
        return np.where(self._pinned[rows], self._values[rows], guess)

    def residual(self, u: Array) -> Array:
        self._u.dat.data.reshape(-1)[rows := self._rows] = u
        parts = self._heat.state_parts(self.state, self._slab)
        sums = [summed(self._folded, self._places[nodes], own) for nodes, own in parts]
        stored = by_node(sums)[: len(u)]
        residual = self._left_side().ravel()[: len(u)] + stored - self._load[rows]
        return np.where(self._pinned[rows], 0, residual)

    def linearise(self, *, without_growth: bool = False) -> None:
        matrix, count = self._matrix.assemble(), self._count
        if without_growth:  # Transport leaves a constant alone, so a row sums to the reaction's.
            sums = matrix.getRowSum()
            sums.array[:] = np.maximum(-sums.array, 0)
            matrix.setDiagonal(sums, addv=True)
        for row, column, nodes, entries in self._heat.derivative(self.state, self._slab):
            is_inside = (nodes >= 0) & (self._domain.layer[nodes] // 2 == self._slab)
            first = np.where(is_inside, count * self._numbers[nodes], -count)
            add_entries(matrix, first + row, first + column, entries)
        matrix.assemble()
        pin(matrix, np.flatnonzero(~self._is_free))
        self._solver.take(matrix, self._sizes, self._forces)

    def solve(self, right: Array) -> Array | None:
        change = self._solver.solve(self._padded(right))
        return None if change is None else (change * self._is_free)[: len(right)]

    def restrained(self, du: Array) -> Array:
        if not self._heat.laws:
            return du
        columns = self._padded(du).reshape(-1, self._count).T
        steps = np.column_stack([with_halo(self._folded, k) for k in columns])
        shares = np.ones((self._room, self._count))
        found = self._heat.shares_of_a_step(
            self.state, lambda k: steps[self._places[k]], self._slab
        )
        for c, nodes, own in found:
            shares[:, c] = least_at_nodes(self._folded, own, self._places[nodes])
        return np.asarray(du * np.minimum(shares, 1).ravel()[: len(du)])

    def _padded(self, values: NDArray[Any]) -> NDArray[Any]:
        return np.pad(values, (0, len(self._sizes) - len(values)))

    def _fold(self) -> fd.FunctionSpace:
        """Return P1 on the nodes of one slab. This rank has `_room` for its most in any slab."""
        domain, comm = self._domain, self.comm
        self._room = room = int(np.diff(self._starts).max())
        places = np.arange(domain.owned) - self._starts[domain.layer[: domain.owned] // 2]
        first = comm.scan(room) - room
        self._numbers = with_halo(domain.p1, (first + places).astype(domain.layer.dtype))
        halo, rows = np.unique(self._numbers[domain.owned :], return_inverse=True)
        self._places = np.append(places, room + rows)
        cells = self._places[cell_nodes(domain.p1, with_halo=True)]
        return Nodes(domain.mesh, global_links(room, halo, comm), cells, "folded").space(domain.p1)

    def _graph(self) -> scipy.sparse.csr_array:
        """Return the folded pattern: the union of those of all slabs, with a full diagonal."""
        domain, room = self._domain, self._room
        rows, columns = local_pairs(domain)
        kept = domain.layer[rows] // 2 == domain.layer[columns] // 2
        first, shape = self.comm.scan(room) - room, (room, self.comm.allreduce(room))
        pairs = self._numbers[rows[kept]] - first, self._numbers[columns[kept]]
        graph = scipy.sparse.csr_array((np.ones(kept.sum(), dtype=bool), pairs), shape=shape)
        return graph + scipy.sparse.eye_array(*shape, k=first, dtype=bool, format="csr")

    def _spread(self, values: Array, nodes: Indices, cells: Indices) -> Array:
        """Give each node of the slab's last level the value of a node below it."""
        domain, is_first = self._domain, self._domain.is_after[nodes]
        known = np.full(self._room, np.inf)
        known[: len(nodes)][is_first] = values[is_first]
        joined = self._places[
            (cell_nodes(domain.p1) if domain.edges is None else domain.edges)[cells]
        ]
        below = with_halo(self._folded, known)[joined].min(axis=1, keepdims=True)
        return np.where(is_first, values, least_at_nodes(self._folded, below, joined)[: len(nodes)])
