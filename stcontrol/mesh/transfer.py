"""Carry P1 fields from one mesh of Q to another."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from ..backend.phases import phase
from ..backend.versions import interpolate
from ..ranks import deal
from .box import Box, find_box
from .domain import Domain, once_per_mesh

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
        if self.is_level:
            transfer = _from_level(system.domain, self.domain)
        else:
            transfer = interpolation(self.domain, system.domain)
        by_vertex = self.values.reshape(-1, system.space.block_size)
        return transfer(by_vertex).reshape(-1, self.values.shape[1])


def forget_transfers(targets: list[Domain], sources: list[Domain]) -> None:
    """Drop the ways from these levels, which keep them alive."""
    for target, source in itertools.product(targets, sources):
        target.kept.pop((_from_level, source), None)


def keep_transfer(source: Domain, target: Domain, transfer: Transfer) -> None:
    """Make this the way from a level to a mesh."""
    target.kept[_from_level, source] = transfer


def dealt_transfer(matrix: Any, orders: tuple[Any, Any], columns: int, target: Domain) -> Transfer:
    """Share out the first rank's matrix from one mesh to `target`. This rank owns so many columns.

    `orders` list its columns and its rows in the order of the ranks, or are None if they have it.
    """
    if matrix is not None:
        matrix = (matrix if orders[0] is None else matrix[:, orders[0]]).sorted_indices()
        orders = None, np.arange(matrix.shape[0]) if orders[1] is None else orders[1]
    rows, sizes = (
        deal(matrix, orders[1], target.owned, target.comm),
        ((target.owned, None), (columns, None)),
    )
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    shared = PETSc.Mat().createAIJ(sizes, csr=csr, comm=target.comm)

    def transfer(values: NDArray[np.float64]) -> NDArray[np.float64]:
        (given, found), result = shared.createVecs(), np.empty((sizes[0][0], values.shape[1]))
        for field, column in zip(values.T, result.T, strict=True):
            given.array[:] = field
            shared.mult(given, found)
            column[:] = found.array_r
        return result

    return transfer


@once_per_mesh
def _from_level(target: Domain, source: Domain) -> Transfer:
    return interpolation(source, target)


def interpolation(source: Domain, target: Domain) -> Transfer:
    """Return the interpolation. A vertex outside the source mesh gets a nearby value or NaN."""
    if source.mesh is target.mesh:
        return lambda values: values
    box = find_box(source)
    return _by_point_location(source, target) if box is None else _from_box(box, source, target)


def box_interpolation(box: Box, points: NDArray[np.float64], comm: MPI.Comm) -> PETSc.Mat:
    """Return the matrix from values at the vertices of a box, by their numbers, to `points`.

    It needs no mesh: sorting a point's offsets in its little box gives its simplex.
    """
    position = np.clip(box.position(points), 0, box.divisions).T
    corner = np.minimum(position.astype(PETSc.IntType), np.subtract(box.divisions, 1)[:, None])
    offsets, steps = list(position - corner), box.strides.astype(PETSc.IntType).tolist()
    for i, j in itertools.combinations(range(len(steps)), 2):  # Sorting short rows takes longer.
        swap = offsets[i] < offsets[j]
        for k in (offsets, steps):
            k[i], k[j] = np.where(swap, k[j], k[i]), np.where(swap, k[i], k[j])
    weights = np.column_stack(list(map(np.subtract, [1, *offsets], [*offsets, 0])))
    wanted = np.column_stack(list(itertools.accumulate([box.strides @ corner, *steps])))
    used = weights > 1e-11  # Less is round-off, and would fill the multigrid's matrices.
    pointers = np.concatenate([[0], np.cumsum(sum(used.T))]).astype(PETSc.IntType)
    csr = (pointers, wanted[used].astype(PETSc.IntType), weights[used])
    return PETSc.Mat().createAIJ(((len(points), None), (None, box.vertices)), csr=csr, comm=comm)


def _from_box(box: Box, source: Domain, target: Domain) -> Transfer:
    points = target.owned_vertices()
    matrix = box_interpolation(box, points, source.comm)
    owned = np.rint(box.position(source.owned_vertices())) @ box.strides

    def transfer(values: NDArray[np.float64]) -> NDArray[np.float64]:
        by_position, fetched = matrix.createVecs()
        result = np.empty((len(points), values.shape[1]))
        for field, column in zip(values.T, result.T, strict=True):
            by_position.setValues(owned.astype(PETSc.IntType), field)
            by_position.assemble()
            matrix.mult(by_position, fetched)
            column[:] = fetched.array_r
        return result

    return transfer


def _by_point_location(source: Domain, target: Domain) -> Transfer:
    # Firedrake's search tree puts a cube around each cell, so it is slow on stretched domains.
    # Both meshes are therefore scaled to the unit box.
    def scaled_space(domain: Domain) -> fd.FunctionSpace:
        coordinates = domain.mesh.coordinates.copy(deepcopy=True)
        coordinates.dat.data[:] = (coordinates.dat.data_ro - target.lower) / target.lengths
        return fd.FunctionSpace(fd.Mesh(coordinates), "P", 1)

    field = fd.Function(scaled_space(source))
    # Firedrake keeps the located points with this expression.
    expression = interpolate(
        field, scaled_space(target), allow_missing_dofs=True, default_missing_val=np.nan
    )

    def transfer(values: NDArray[np.float64]) -> NDArray[np.float64]:
        result = np.empty((target.owned, values.shape[1]))
        for given, column in zip(values.T, result.T, strict=True):
            field.dat.data[:] = given
            column[:] = fd.assemble(expression).dat.data_ro
        return result

    return transfer
