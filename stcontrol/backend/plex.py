"""Hand PETSc and Firedrake a mesh that is complete, so that they need not work it out."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from firedrake.mesh import make_mesh_from_mesh_topology
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from .labels import CLASS_LABELS, add_label, points_with
from .options import without_mesh_options
from .petsc_c import create_from_dag, set_overlap
from .tables import share_numberings
from .topology import KnownTopology
from .versions import HAS_KNOWN_TABLES, finished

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


def link_halo(
    plex: PETSc.DMPlex,
    cones: Sequence[NDArray[np.integer]],
    links: NDArray[np.integer],
    comm: MPI.Comm,
) -> None:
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
    in_halo = np.zeros(plex.getChart()[1], dtype=bool)
    in_halo[links[:, 0]] = True
    is_near = _in_cells_that_touch(in_halo, cones)
    _set_classes(plex, *map(np.flatnonzero, (~is_near, is_near & ~in_halo, in_halo)))


def owned_points(plex: PETSc.DMPlex) -> NDArray[np.integer]:
    """Return the points that this rank owns, in Firedrake's order."""
    return np.concatenate([points_with(plex, name, 1) for name in CLASS_LABELS[:2]])


@without_mesh_options()
def mesh_as_distributed(plex: PETSc.DMPlex, comm: MPI.Comm) -> fd.MeshGeometry:
    """Return the Firedrake mesh of a plex that has its halo. Each class keeps its points' order."""
    if comm.size == 1:
        points = np.arange(plex.getChart()[1], dtype=PETSc.IntType)
        _set_classes(plex, points, points[:0], points[:0])
    plex.setName(f"{fd.DEFAULT_MESH_NAME}_topology")
    is_known = HAS_KNOWN_TABLES and plex.getDimension() > 1
    topology = KnownTopology(plex, comm) if is_known else _plain_topology(plex, comm)
    # Patch smoothers read here which halo the mesh has, and MeshHierarchy which one to give.
    topology._distribution_parameters["overlap_type"] = (fd.DistributedMeshOverlapType.VERTEX, 1)
    share_numberings(topology)
    build = KnownTopology.with_coordinates if is_known else make_mesh_from_mesh_topology
    mesh = finished(build(topology, fd.DEFAULT_MESH_NAME))
    PETSc.garbage_cleanup(comm)
    return mesh


def _plain_topology(plex: PETSc.DMPlex, comm: MPI.Comm) -> fd.MeshTopology:
    order = np.concatenate([points_with(plex, name, 1) for name in CLASS_LABELS])
    topology = fd.MeshTopology(
        plex,
        name=plex.getName(),
        reorder=False,
        distribution_parameters={
            "partition": False,
            "overlap_type": (fd.DistributedMeshOverlapType.NONE, 0),
        },
        perm_is=PETSc.IS().createGeneral(order, comm=comm),
        comm=comm,
    )
    return finished(topology)


def _set_classes(plex: PETSc.DMPlex, *classes: NDArray[np.integer]) -> None:
    """Firedrake takes these as given, but RelabeledMesh and CheckpointFile find them anew.

    They keep the order of the points, so ours must be exactly those that Firedrake would find.
    """
    for name, points in zip(CLASS_LABELS, classes, strict=True):
        add_label(plex, name, {1: points})


def _in_cells_that_touch(
    flags: NDArray[np.bool_], cones: Sequence[NDArray[np.integer]]
) -> NDArray[np.bool_]:
    """Return which points lie in a cell that holds a flagged point."""
    counts, flags = list(map(len, cones)), flags.copy()
    rows = [slice(first, first + n) for first, n in zip(point_starts(counts), counts, strict=True)]
    for own, cone in zip(rows, cones, strict=True):
        for facets in cone.T:
            flags[own] |= flags[facets]
    for own, cone in zip(rows[::-1], cones[::-1], strict=True):
        flags[cone[flags[own]]] = True
    return flags


def _strata(dimension: int) -> list[int]:
    return [dimension, 0, *range(dimension - 1, 0, -1)]
