"""The values of fields at the corners of this rank's cells."""

from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from ..backend.numbering import cell_nodes
from ..errors import InputError
from ..mesh.arrays.simplices import Array, Indices
from ..mesh.domain import Domain
from ..mesh.functions import field, is_facetwise, is_lowest_order
from ..mesh.snapshot import anchor, as_computed
from ..ranks import large


def is_cellwise(function: object) -> bool:
    """Return true for DG0 or a wall's control, and false for P1. Anything else is an error."""
    if not isinstance(function, fd.Function):
        found = type(function).__name__
        raise InputError(f"field: expected a Function such as solution.state, got {found}")
    is_dg0 = is_lowest_order(function, "Discontinuous Lagrange", 0)
    is_dg0 |= is_facetwise(function)
    if len(function.ufl_shape) > 1 or not (is_dg0 or is_lowest_order(function, "Lagrange", 1)):
        raise InputError(f"field {function.name()!r}: interpolate it into scalar P1 or DG0 first")
    return is_dg0


def domain_of(function: fd.Function) -> Domain:
    """Return the domain of a P1 or DG0 Function. For a Solution's it is that of the solve."""
    is_cellwise(function)
    return Domain.of(as_computed(function).function_space().mesh())


def at_corners(function: fd.Function, cells: Indices) -> Array:
    """Return a row for each of these cells: its corners' values, or its one value."""
    return np.asarray(function.dat.data_ro_with_halos[cell_nodes(function)[cells]])


def straddling(is_above: NDArray[np.bool_], corners: Indices) -> Indices:
    """Return the cells that have corners both above and not above."""
    flags = is_above.view(np.int8)
    count = sum(flags[corner] for corner in corners.T)
    return np.flatnonzero((count > 0) & (count < corners.shape[1]))


@dataclass(frozen=True)
class Patch:
    """Simplices with shared points. Each of `values` has an entry per point, or per cell if DG0.

    The simplices that come from one cell of the mesh have the same `parents`.
    """

    points: Array
    cells: Indices
    parents: Indices
    values: list[Array]

    @classmethod
    def joined(
        cls, domain: Domain, corners: Array, parents: Indices, values: Sequence[Array]
    ) -> "Patch":
        """Collect the simplices of all ranks, and merge the corners that agree in every bit."""
        comm = large(domain.comm)
        corners, *values = (np.concatenate(comm.allgather(part)) for part in (corners, *values))
        parents = np.concatenate(comm.allgather(parents.astype(np.int64) * comm.size + comm.rank))
        count, width, axes = corners.shape
        keys = [*(v.ravel() for v in values if v.shape[1] > 1), *corners.reshape(-1, axes).T]
        order = np.lexsort(keys)
        is_new = np.arange(len(order)) == 0
        for key in (np.nan_to_num(key[order]) for key in keys):
            is_new[1:] |= key[1:] != key[:-1]
        numbers = np.empty(len(order), dtype=np.int64)
        numbers[order] = np.cumsum(is_new) - 1
        cells, first = numbers.reshape(count, width), order[is_new]
        # A plane through vertices touches some cells in a point or an edge alone.
        kept = np.flatnonzero(np.all(np.diff(np.sort(cells, axis=1), axis=1) > 0, axis=1))
        kept = kept[np.lexsort(np.sort(cells[kept], axis=1).T[::-1])]
        points, cells = corners.reshape(-1, axes)[first], cells[kept]
        if width == axes + 1:
            is_flipped = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
            cells[is_flipped, :2] = cells[is_flipped, 1::-1]
        used, cells = np.unique(cells, return_inverse=True)
        values = [v.ravel()[first[used]] if v.shape[1] > 1 else v[kept, 0] for v in values]
        return cls(points[used], cells.reshape(-1, width), parents[kept], values)


def renamed(function: fd.Function, name: str) -> fd.Function:
    """Return a field of a Solution under another name."""
    copy = field(function.function_space(), function.dat.data_ro, name)
    return anchor(copy, function.stcontrol_snapshot)
