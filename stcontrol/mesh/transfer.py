"""Carry P1 fields, and those on a wall, from one mesh of Q to another."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from ..backend.native import Library
from ..backend.numbering import cell_nodes
from ..backend.phases import phase
from ..ranks import deal
from .arrays.locate import OVERHANG, Located, located_among_ranks
from .broken import SIDES, Broken
from .domain import Domain, once_per_mesh
from .functions import is_facetwise, is_lowest_order
from .parallel.graph import global_numbers
from .shapes.box import Box, find_box

Transfer = Callable[[NDArray[np.float64]], NDArray[np.float64]]
"""Takes fields, as a row for each owned vertex of one mesh, to those of another."""


@dataclass(frozen=True)
class Nodal:
    """Values at the vertices of some mesh, which is either a level or that of a user's guess."""

    domain: Domain
    values: NDArray[np.float64]
    is_level: bool

    def __call__(self, system: Any) -> NDArray[np.float64]:
        """Return a system's unknowns, which are zero where this mesh does not reach."""
        values = self.carried(system) - system.origin
        values[np.isnan(values)] = 0
        return values

    @phase("transfers")
    def carried(self, system: Any) -> NDArray[np.float64]:
        """Interpolate to a system's `domain`. The way from a guess would keep its mesh alive."""
        source, target, width = self.domain, system.domain, system.space.block_size
        if source is target:
            return self.values
        if self.is_level:
            transfer = _from_level(target.unbroken, source.unbroken)
        else:
            transfer = interpolation(source.unbroken, target.unbroken)
        values = self.values.reshape(-1, width)
        if not isinstance(source, Broken):
            values = target.at_nodes(transfer(values))
        elif isinstance(target, Broken) and source.has_levels_of(target):
            before, after = (target.at_nodes(transfer(source.on_side(values, k))) for k in SIDES)
            values = np.where(target.is_after[: target.owned, None], after, before)
        else:  # The errors of the two sides mostly cancel, and other levels have other jumps.
            values = target.at_nodes(transfer(values[source.twins].mean(axis=1)))
        return values.reshape(-1, self.values.shape[1])


def keep_transfer(source: Domain, target: Domain, transfer: Transfer) -> None:
    """Make this the way from a level to a mesh."""
    target.remember(transfer, _from_level, source)


def dealt_transfer(matrix: Any, orders: tuple[Any, Any], columns: int, target: Domain) -> Transfer:
    """Share out the first rank's matrix from one mesh to `target`. This rank owns so many columns.

    `orders` list its columns and its rows in the order of the ranks, or are None if they have it.
    """
    if matrix is not None:
        matrix = (matrix if orders[0] is None else matrix[:, orders[0]]).sorted_indices()
        orders = None, np.arange(matrix.shape[0]) if orders[1] is None else orders[1]
    return _by_rows(deal(matrix, orders[1], target.owned, target.comm), columns, target.comm)


@once_per_mesh
def _from_level(target: Domain, source: Domain) -> Transfer:
    return interpolation(source, target)


def interpolation(source: Domain, target: Domain) -> Transfer:
    """Return the interpolation. A vertex outside the source mesh gets a nearby value or NaN."""
    if source.mesh is target.mesh:
        return lambda values: values
    box = find_box(source)
    return (
        at_points(source, target.owned_vertices())
        if box is None
        else _from_box(box, source, target)
    )


def box_interpolation(box: Box, points: NDArray[np.float64], comm: MPI.Comm) -> PETSc.Mat:
    """Return the matrix from values at the vertices of a box, by their numbers, to `points`.

    It needs no mesh: sorting a point's offsets in its little box gives its simplex.
    """
    count, corners = len(points), len(box.divisions) + 1
    starts, columns = (np.empty(n, dtype=PETSc.IntType) for n in (count + 1, count * corners))
    weights, grid = np.empty(len(columns)), np.array([box.lower, box.steps, box.divisions])
    library = Library(Path(__file__).with_name("in_box.c"), comm, AXES=corners - 1)
    library.call("hats", count, np.ascontiguousarray(points), grid, starts, columns, weights)
    csr = starts, columns[: starts[-1]], weights[: starts[-1]]
    return PETSc.Mat().createAIJ(((len(points), None), (None, box.vertices)), csr=csr, comm=comm)


def _from_box(box: Box, source: Domain, target: Domain) -> Transfer:
    matrix = box_interpolation(box, target.owned_vertices(), source.comm)
    owned = np.rint(box.position(source.owned_vertices())) @ box.strides
    return _product(matrix, owned.astype(PETSc.IntType))


def at_points(source: Domain, points: NDArray[np.float64]) -> Transfer:
    """Return the way to this rank's points (x, t). One outside Q gets a nearby value or NaN."""
    numbers, cells = global_numbers(source), cell_nodes(source.p1)
    found = _located(source, lambda rows: numbers[cells[rows]], points)
    starts = np.arange(0, found.weights.size + 1, found.weights.shape[1])
    arrays = found.weights.ravel(), found.simplices.ravel(), starts
    rows = scipy.sparse.csr_array(arrays, shape=(len(points), source.p1.dim()))
    rows.sum_duplicates()
    inside, is_near = _by_rows(rows, source.owned, source.comm), found.outside[:, None] <= OVERHANG
    return lambda values: np.where(is_near, inside(values), np.nan)


def values_at(function: fd.Function, points: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return a Function in P1, in DG0 or on a wall at this rank's points, or NaN far from it."""
    return all_at([function], points)[0]


def all_at(functions: Sequence[fd.Function], points: NDArray[np.float64]) -> list[Any]:
    """Return the `values_at` of Functions that have one mesh and one element, by one search."""
    source = Domain.of((first := functions[0]).function_space().mesh())
    arrays = [k.dat.data_ro for k in functions]
    widths = [math.prod(k.shape[1:]) for k in arrays]
    columns = np.hstack([k.reshape(len(k), n) for k, n in zip(arrays, widths, strict=True)])
    if is_lowest_order(first, "Lagrange", 1):
        values = at_points(source, points)(columns)
    else:
        if is_facetwise(first):
            corners, facets, nodes = source.wall_facets()
            scaled = corners / source.lengths, facets, columns[nodes].__getitem__
            found = located_among_ranks(*scaled, points / source.lengths, source.comm)
        else:
            found = _located(source, columns.__getitem__, points)
        values = np.where(found.outside[:, None] > OVERHANG, np.nan, found.simplices)
    parts = np.split(values, np.cumsum(widths[:-1], dtype=int), axis=1)
    return [part.reshape(-1, *k.shape[1:]) for part, k in zip(parts, arrays, strict=True)]


def missing(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Return at which points such values are NaN."""
    return np.asarray(np.isnan(values).any(axis=tuple(range(1, values.ndim))))


def _located(source: Domain, label: Callable[[Any], Any], points: NDArray[np.float64]) -> Located:
    return located_among_ranks(*source.geometry(), label, points, source.comm)


def _by_rows(rows: Any, columns: int, comm: MPI.Comm) -> Transfer:
    """Return the product with a matrix of which this rank has these rows, and so many columns."""
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return _product(
        PETSc.Mat().createAIJ(((rows.shape[0], None), (columns, None)), csr=csr, comm=comm)
    )


def _product(matrix: PETSc.Mat, columns: NDArray[np.integer] | None = None) -> Transfer:
    """Return the product with values that belong to these `columns`, by default the owned ones."""
    if columns is None:
        columns = np.arange(*matrix.getOwnershipRangeColumn(), dtype=PETSc.IntType)

    def transfer(values: NDArray[np.float64]) -> NDArray[np.float64]:
        given, found = matrix.createVecs()
        result = np.empty((found.local_size, values.shape[1]))
        for field, column in zip(values.T, result.T, strict=True):
            given.setValues(columns, field)
            given.assemble()
            matrix.mult(given, found)
            column[:] = found.array_r
        return result

    return transfer
