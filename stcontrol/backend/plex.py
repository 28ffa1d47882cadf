"""A DMPlex from whole arrays, and its labels."""

from collections.abc import Mapping, Sequence

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from .numbering import Numbers
from .petsc_c import create_from_dag, set_overlap

LABELS = FACET_LABEL, CELL_LABEL = "Face Sets", "Cell Sets"

# PETSc's conventions: the vertices of each facet of a simplex, and the orientation that stands for
# each order of a facet's own vertices.
FACETS: dict[int, list[tuple[int, ...]]] = {
    1: [(0,), (1,)],
    2: [(0, 1), (1, 2), (2, 0)],
    3: [(0, 1, 2), (0, 3, 1), (0, 2, 3), (2, 1, 3)],
}
ORIENTATIONS = {
    (0,): 0,
    (0, 1): 0,
    (1, 0): -1,
    (0, 1, 2): 0,
    (1, 2, 0): 1,
    (2, 0, 1): 2,
    (2, 1, 0): -1,
    (0, 2, 1): -2,
    (1, 0, 2): -3,
}


def point_starts(counts: Sequence[int]) -> list[int]:
    """Return PETSc's number for the first simplex of each dimension, given how many there are.

    It numbers the cells first, then the vertices, and then the others by falling dimension.
    """
    order = _strata(len(counts) - 1)
    return [sum(counts[j] for j in order[: order.index(k)]) for k in range(len(counts))]


def plex_from_cones(
    cones: Sequence[NDArray[np.integer]],
    orientations: Sequence[NDArray[np.integer]],
    points: NDArray[np.float64],
    comm: MPI.Comm,
) -> PETSc.DMPlex:
    """Return this rank's part of a mesh with all its facets and edges, by DMPlexCreateFromDAG.

    `cones[k]` has a row for each simplex of dimension k, which lists its facets, and
    `orientations[k]` says how they lie in it.
    """
    dimension = len(cones) - 1
    order = _strata(dimension)
    counts = [len(cone) for cone in cones]

    def joined(parts: Sequence[NDArray[np.integer]]) -> NDArray[np.integer]:
        return np.concatenate([parts[k].ravel() for k in order], dtype=PETSc.IntType)

    widths = np.array([cones[k].shape[1] for k in order], dtype=PETSc.IntType)
    arrays = (
        np.array(counts, dtype=PETSc.IntType),
        np.repeat(widths, [counts[k] for k in order]),
        joined(cones),
        joined(orientations),
        np.ascontiguousarray(points, dtype=PETSc.ScalarType),
    )
    plex = PETSc.DMPlex().create(comm)
    plex.setDimension(dimension)
    create_from_dag(plex, dimension, *arrays)
    shapes = PETSc.DM.PolytopeType
    plex.createLabel("celltype")
    for k, shape in enumerate([shapes.POINT, shapes.SEGMENT, shapes.TRIANGLE, shapes.TETRAHEDRON]):
        if k <= dimension:
            first = point_starts(counts)[k]
            stratum = PETSc.IS().createStride(counts[k], first, 1, comm=PETSc.COMM_SELF)
            plex.getLabel("celltype").setStratumIS(shape, stratum)
    return plex


def link_halo(plex: PETSc.DMPlex, links: Numbers, comm: MPI.Comm) -> None:
    """Declare the halo, with a row (point, its owner, the owner's number for it) for each point.

    The halo must hold every cell that touches an owned one. The owner of a point must own a cell
    that holds it, because Firedrake interpolates over owned cells alone.
    """
    links = links[np.argsort(links[:, 0])].astype(PETSc.IntType)
    forest = PETSc.SF().create(comm)
    forest.setGraph(plex.getChart()[1], links[:, 0].copy(), links[:, 1:].ravel())
    plex.setPointSF(forest)
    plex.getCoordinateDM().setPointSF(forest)
    set_overlap(plex, 1)


def plex_strata(plex: PETSc.DMPlex, label: str) -> dict[int, Numbers]:
    """Return the points of this rank that have each value of a label, in rising order."""
    markers = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    return {
        m: plex.getStratumIS(label, m).indices for m in markers if plex.getStratumSize(label, m)
    }


def add_label(plex: PETSc.DMPlex, name: str, groups: Mapping[int, Numbers]) -> None:
    """Give the points of each group its key as their value."""
    plex.createLabel(name)
    for value, points in groups.items():
        if len(points):
            rising = np.sort(points, kind="stable").astype(PETSc.IntType, copy=False)
            rising = rising[np.append(True, np.diff(rising) > 0)]
            stratum = PETSc.IS().createGeneral(rising, comm=PETSc.COMM_SELF)
            plex.getLabel(name).setStratumIS(value, stratum)


def _strata(dimension: int) -> list[int]:
    return [dimension, 0, *range(dimension - 1, 0, -1)]
