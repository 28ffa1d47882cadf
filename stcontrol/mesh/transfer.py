"""Carry P1 fields from one mesh of Q to another."""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from .box import Box, find_box
from .domain import Domain


def transfer(values: NDArray[np.float64], source: Domain, target: Domain) -> NDArray[np.float64]:
    """Interpolate fields, given with one row per owned vertex of `source`, to those of `target`.

    A vertex outside the source mesh gets a nearby value or zero.
    """
    if source.mesh is target.mesh:
        return values
    box = find_box(source)
    if box is None:
        return _by_point_location(values, source, target)
    return _from_box(values, box, source, target)


def _from_box(
    values: NDArray[np.float64], box: Box, source: Domain, target: Domain
) -> NDArray[np.float64]:
    """Interpolate by arithmetic: sorting a point's offsets in its little box gives its simplex."""
    points = target.vertices()[: target.p1.node_set.size]
    position = np.clip(box.position(points), 0, box.divisions)
    corner = np.minimum(position.astype(int), np.subtract(box.divisions, 1))
    axes = np.argsort(corner - position, axis=1)
    offsets = np.take_along_axis(position - corner, axes, axis=1)
    weights = -np.diff(offsets, axis=1, prepend=1, append=0)
    strides = np.cumprod([1, *(n + 1 for n in box.divisions[:-1])])
    wanted = np.cumsum(np.column_stack([corner @ strides, strides[axes]]), axis=1)

    owned = np.rint(box.position(source.vertices()[: len(values)])).astype(int) @ strides
    by_number = PETSc.Vec().createMPI(box.vertices, comm=source.comm)
    indices = PETSc.IS().createGeneral(wanted.ravel().astype(PETSc.IntType), PETSc.COMM_SELF)
    fetched = PETSc.Vec().createSeq(wanted.size, comm=PETSc.COMM_SELF)
    scatter = PETSc.Scatter().create(by_number, indices, fetched, None)
    columns = []
    for field in values.T:
        by_number.setValues(owned.astype(PETSc.IntType), field)
        by_number.assemble()
        scatter.scatter(by_number, fetched)
        columns.append(np.sum(weights * fetched.array_r.reshape(wanted.shape), axis=1))
    return np.column_stack(columns)


def _by_point_location(
    values: NDArray[np.float64], source: Domain, target: Domain
) -> NDArray[np.float64]:
    # Firedrake's search tree puts a cube around each cell, so it is slow on stretched domains.
    # Both meshes are therefore scaled to the unit box.
    def scaled_space(domain: Domain) -> fd.FunctionSpace:
        coordinates = domain.mesh.coordinates.copy(deepcopy=True)
        coordinates.dat.data[:] = (coordinates.dat.data_ro - target.lower) / target.lengths
        return fd.VectorFunctionSpace(fd.Mesh(coordinates), "P", 1, dim=values.shape[1])

    fields = fd.Function(scaled_space(source))
    fields.dat.data[:] = values
    result = fd.Function(scaled_space(target))
    result.interpolate(fields, allow_missing_dofs=True, default_missing_val=0.0)
    return np.array(result.dat.data_ro)
