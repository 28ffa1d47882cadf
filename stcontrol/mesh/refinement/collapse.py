"""Thin a mesh out by collapsing its short edges. This runs on one rank, on plain arrays."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...backend import native
from ...ranks import collect
from ..arrays.simplices import Array, Indices, Simplices
from ..domain import END_FACES, Domain
from ..parallel.gather import gather
from ..parallel.graph import row_numbers


class Rules(NamedTuple):
    """Edges below `shortest` go, and no new one exceeds `longest`.

    No cell gets a worse `shape` than this, from 1 for a regular one, unless one beside it had. No
    facet turns by more than the angle of `cosine`. Inner vertices may be centred, if they `move`.
    """

    shortest: float
    longest: float
    shape: float
    cosine: float
    passes: int
    move: bool


def with_its_surface(domain: Domain) -> Simplices | None:
    """Gather a mesh. Groups below zero hold its end faces, and the wall that has no marker."""
    rows = np.sort(row_numbers(domain.p1)[domain.on_surface(domain.p1)], axis=1)
    is_bare = domain.surface("wall")
    for marker in domain.markers:
        is_bare &= ~domain.surface(None, marker)
    parts = [collect(rows[k], domain.comm) for k in (is_bare, *map(domain.surface, END_FACES))]
    if (mesh := gather(domain.mesh)) is None:
        return None
    return replace(
        mesh, facet_groups=mesh.facet_groups | dict(zip((-1, -2, -3), parts, strict=True))
    )


def with_markers_alone(mesh: Simplices) -> Simplices:
    """Return the mesh without those groups."""
    return replace(mesh, facet_groups={m: k for m, k in mesh.facet_groups.items() if m >= 0})


def collapsed(
    mesh: Simplices, metrics: Array, labels: Indices, rules: Rules
) -> tuple[Simplices, Indices, Indices]:
    """Return a mesh without most of its short edges, and the rows that it keeps.

    Those are the rows of the vertices and of the cells. Edges are measured by the `metrics` at
    their ends. The borders between the cells' `labels` and between the groups of facets stay.
    """
    count, axes = mesh.points.shape
    cells, groups = mesh.cells.astype(PETSc.IntType), mesh.facet_groups
    facets = np.concatenate(list(groups.values())).astype(PETSc.IntType)
    markers = np.repeat(list(groups), list(map(len, groups.values())))

    def linked(rows: Indices, names: Indices) -> Iterable[object]:
        lists = np.full(count, -1, dtype=PETSc.IntType), np.empty(rows.size, dtype=PETSc.IntType)
        return *rows.shape, rows, names.astype(PETSc.IntType), *lists

    arrays = points, _ = np.array(mesh.points, order="C"), np.ascontiguousarray(metrics)
    both = *linked(cells, labels), *linked(facets, markers), np.full(count, -1, dtype=PETSc.IntType)
    data = native.record(count, *arrays, *both, *map(float, rules[:4]))
    library = native.Library(Path(__file__).with_suffix(".c"), MPI.COMM_SELF, AXES=axes)
    library.call("collapse", data, rules.passes, int(rules.move))

    is_left, is_used = cells[:, 0] >= 0, np.zeros(count, dtype=bool)
    is_used[cells[is_left]] = True
    vertex, cell = (np.cumsum(k, dtype=PETSc.IntType) - 1 for k in (is_used, is_left))
    left = {m: facets[(markers == m) & (facets[:, 0] >= 0)] for m in groups}
    thinner = replace(
        mesh,
        points=points[is_used],
        cells=np.sort(vertex[cells[is_left]], axis=1),
        facet_groups={m: np.sort(vertex[rows], axis=1) for m, rows in left.items()},
        cell_groups={m: cell[rows[is_left[rows]]] for m, rows in mesh.cell_groups.items()},
    )
    return thinner, np.flatnonzero(is_used), np.flatnonzero(is_left)
