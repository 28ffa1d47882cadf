"""The distance of one component to the readings of sensors: ½ Σ ω (u − y)², over nodes in Q."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl import Form
from ufl.core.expr import Expr

from ...backend.numbering import cell_nodes, owned_sums, with_halo
from ...errors import InputError
from ...mesh.arrays.locate import OVERHANG, located_among_ranks
from ...mesh.arrays.simplices import Array, Indices
from ...mesh.calculus import apart
from ...mesh.domain import Domain
from ...mesh.functions import field
from ...mesh.parallel.rows import Sparse
from ...mesh.slabs import step_ends
from ...problem.costs import Sensors
from ..component import Component
from .cost import Cost, cost_of
from .readings import rule

# A span is halved until it is at most so many times as long as the cells of its nodes.
_LONGEST = 1.01
_MOST_HALVINGS = 20


class Nodes(NamedTuple):
    """Those that this rank owns: their `cells`, the `hats` there, their ω and their y."""

    cells: Indices
    hats: Array
    weights: Array
    values: Array


@cost_of.register(Sensors)
class SensorMisfit(Cost):
    """The solver takes it on arrays. Its forms hold a table for every cell, and serve the rest."""

    is_on_arrays = is_quadratic = is_distance = True

    def __init__(self, sensors: Sensors, components: Sequence[Component]) -> None:
        super().__init__(components)
        domain, self.index = self.domain, sensors.component
        self._own = slice(self.index, None, len(components))
        self._nodes, self._constant = _nodes(sensors, domain)
        cells, hats, self._omega, values = self._nodes
        starts = np.arange(0, hats.size + 1, hats.shape[1])
        rows = hats.ravel(), cell_nodes(domain.p1)[cells].ravel(), starts
        self._hats = Sparse(rows, shape=(len(cells), len(domain.vertices())))
        offset = np.full(domain.owned, components[self.index].nodal_offset)
        self._values = values - self._hats @ with_halo(domain.p1, offset)

    def value_at(self, u: Array, *, exactly: bool = False) -> float:
        return self.decrement_at(u) + self._constant

    def decrement_at(self, u: Array) -> float:
        return self._sum((self._at_nodes(u) - self._values) ** 2) / 2

    def curvature_at(self, u: Array, du: Array) -> float:
        return self._sum(self._at_nodes(du) ** 2)

    def gradient_at(self, u: Array) -> Array:
        gradient, misses = np.zeros(len(u)), self._at_nodes(u) - self._values
        gradient[self._own] = owned_sums(self.domain.p1, self._hats.T @ (self._omega * misses))
        return gradient

    def matrices(self, u: Array) -> list[tuple[int, Sparse]]:
        return [(self.index, self._matrix)]

    @cached_property
    def _matrix(self) -> Sparse:
        weighted = Sparse(self._hats.multiply(self._omega[:, None]))
        return Sparse(self._hats.T @ weighted)

    @cached_property
    def weights(self) -> Array:
        return np.asarray(
            self._sum(1.0) / self.domain.volume * np.eye(len(self.components))[self.index]
        )

    def value(self, u: Expr) -> Form:
        (squares, products, constant), line = self._tables, self._line(u)
        density = ufl.dot(squares * line / 2 - products, line) + constant
        return density * self.components[0].dx(degree=1)

    def derivative(self, u: Expr, q: Expr) -> Form:
        squares, products, _ = self._tables
        return ufl.dot(squares * self._line(u) - products, self._line(q)) * self.components[0].dx(
            degree=1
        )

    def curvature(self, u: Expr, du: Expr, q: Expr) -> Form:
        return ufl.dot(self._tables[0] * self._line(du), self._line(q)) * self.components[0].dx(
            degree=1
        )

    def _at_nodes(self, u: Array) -> Array:
        return np.asarray(self._hats @ with_halo(self.domain.p1, u[self._own]))

    def _sum(self, values: Array | float) -> float:
        return float(self.domain.comm.allreduce(np.sum(self._omega * values)))

    def _line(self, w: Expr) -> Expr:
        """Return the value at a cell's centre and the gradient, which give w at any node in it."""
        own, away = apart(w)[self.index], fd.SpatialCoordinate(self.domain.mesh) - self._centres
        return ufl.as_vector([own - ufl.dot(ufl.grad(own), away), *ufl.grad(own)])

    @cached_property
    def _centres(self) -> fd.Function:
        domain = self.domain
        space = domain.space((domain.dimension + 1,), is_cellwise=True)
        return field(space, domain.centres() - domain.nudge)

    @cached_property
    def _tables(self) -> tuple[fd.Function, fd.Function, Expr]:
        """Σ ω a aᵀ, Σ ω y a and Σ ω y²/2 over each cell's volume, where u = a · `_line`."""
        domain, cells = self.domain, self._nodes.cells
        away = self._hats @ domain.vertices() - self._centres.dat.data_ro[cells]
        a = np.column_stack([np.ones(len(cells)), away])
        shares, y = self._omega / domain.cell_volumes()[cells], self._values
        tables = []
        for parts in (
            np.einsum("n,ni,nj->nij", shares, a, a),
            (shares * y)[:, None] * a,
            shares * y**2 / 2,
        ):
            tables.append(table := fd.Function(domain.space(parts.shape[1:], is_cellwise=True)))
            np.add.at(table.dat.data, cells, parts)
        return tables[0], tables[1], tables[2] + fd.Constant(self._constant / domain.volume)


def _nodes(sensors: Sensors, domain: Domain) -> tuple[Nodes, float]:
    """Return the nodes of the `rule` on spans as short as the cells, and its constant."""
    if sensors.points.shape[1] != domain.dimension:
        raise InputError(
            f"Sensors: points have {sensors.points.shape[1]} coordinate(s), and the mesh has "
            f"d = {domain.dimension}"
        )
    if not domain.has_plain_coordinates():
        raise InputError("Sensors need a mesh that is not periodic or curved")
    ticks, count = step_ends(domain), len(sensors.points)
    numbers = np.repeat(np.arange(count), len(ticks) - 1)
    starts, ends = np.tile(ticks[:-1], count), np.tile(ticks[1:], count)
    found, constant = list[Nodes](), 0.0
    for left in reversed(range(_MOST_HALVINGS)):
        spans, times, values, weights, squares = rule(sensors, numbers, starts, ends)
        if not (len(spans) or found):
            raise InputError(
                f"Sensors: there are no readings between t = {ticks[0]:g} and {ticks[-1]:g}, which "
                f"the mesh spans. They go from {sensors.times[0]:g} to {sensors.times[-1]:g}."
            )
        numbers, starts, ends = numbers[spans], starts[spans], ends[spans]
        cells, hats, extents = _located(sensors, domain, np.tile(numbers, 2), times.ravel())
        is_long = (ends - starts > _LONGEST * extents.reshape(2, -1).min(axis=0)) & (left > 0)
        kept = (cells >= 0) & ~np.tile(is_long, 2)
        found.append(
            Nodes(cells[kept], hats[kept], np.tile(weights, 2)[kept], values.ravel()[kept])
        )
        constant += float(squares[~is_long].sum()) / 2
        if not is_long.any():
            break
        numbers, starts, ends = np.tile(numbers[is_long], 2), starts[is_long], ends[is_long]
        middles = (starts + ends) / 2
        starts, ends = np.append(starts, middles), np.append(middles, ends)
    return Nodes(*map(np.concatenate, zip(*found, strict=True))), constant


def _located(
    sensors: Sensors, domain: Domain, numbers: Indices, times: Array
) -> tuple[Indices, Array, Array]:
    """Return each node's cell, or −1 if another rank has it, its hats, and that cell's duration."""
    comm, simplices = domain.comm, cell_nodes(domain.p1)
    points = np.column_stack(
        [sensors.points[numbers], np.clip(times, domain.lower[-1], domain.upper[-1])]
    )
    every = np.arange(len(simplices))
    cells, hats, outside = located_among_ranks(
        domain.vertices(), simplices, every.__getitem__, points, MPI.COMM_SELF
    )

    def least(values: Array) -> Array:
        comm.Allreduce(MPI.IN_PLACE, values := np.array(values, dtype=float), op=MPI.MIN)
        return values

    if (is_lost := (nearest := least(outside)) > OVERHANG).any():
        j, time = numbers[is_lost][0], times[is_lost][0]
        when = f" at t = {time:g}" * (not is_lost[numbers == j].all())
        raise InputError(
            f"Sensors: points[{j}] = {sensors.points[j].tolist()} lies outside Ω{when}"
        )
    is_mine = least(np.where(outside == nearest, comm.rank, np.inf)) == comm.rank
    extents = np.full(len(points), np.inf)
    extents[is_mine] = np.ptp(domain.vertices()[simplices[cells[is_mine]], -1], axis=1)
    return np.where(is_mine, cells, -1), hats, least(extents)
