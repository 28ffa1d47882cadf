"""Hand PETSc and Firedrake a mesh that is complete, so that they need not work it out."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from firedrake.mesh import make_mesh_from_mesh_topology
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from ..petsc_c import create_from_dag
from .tables import share_numberings


def plex_from_cones(
    cones: Sequence[NDArray[np.integer]],
    orientations: Sequence[NDArray[np.integer]],
    points: NDArray[np.float64],
    comm: MPI.Comm,
) -> PETSc.DMPlex:
    """Return this rank's part of a mesh with all its facets and edges, by DMPlexCreateFromDAG.

    `cones[k]` has a row for each simplex of dimension k, which lists its facets, and
    `orientations[k]` says how they lie in it. PETSc numbers the cells first, then the vertices,
    and then the others by falling dimension.
    """
    dimension = len(cones) - 1
    order = [dimension, 0, *range(dimension - 1, 0, -1)]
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
            first = sum(counts[j] for j in order[: order.index(k)])
            stratum = PETSc.IS().createStride(counts[k], first, 1, comm=PETSc.COMM_SELF)
            plex.getLabel("celltype").setStratumIS(shape, stratum)
    return plex


def mesh_as_distributed(plex: PETSc.DMPlex, comm: MPI.Comm) -> fd.MeshGeometry:
    """Return the Firedrake mesh of a plex that has its halo, and keep the order of its points."""
    in_halo = np.zeros(plex.getChart()[1], dtype=bool)
    if comm.size > 1:
        in_halo[plex.getPointSF().getGraph()[1]] = True
    order = np.argsort(in_halo, kind="stable").astype(PETSc.IntType)
    own, halo = np.split(order, [len(order) - np.count_nonzero(in_halo)])
    # Firedrake takes these labels as given, as it does from a checkpoint. "Core" points are those
    # whose work may overlap a halo exchange. Finding them costs more than that saves.
    classes = {"core": own, "owned": halo} if comm.size == 1 else {"core": own[:0], "owned": own}
    for name, points in (classes | {"ghost": halo}).items():
        plex.createLabel(f"pyop2_{name}")
        if len(points):
            stratum = PETSc.IS().createGeneral(points, comm=PETSc.COMM_SELF)
            plex.getLabel(f"pyop2_{name}").setStratumIS(1, stratum)
    plex.setName(f"{fd.DEFAULT_MESH_NAME}_topology")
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
    # MeshHierarchy reads here which halo to give the meshes that it refines from this one.
    topology._distribution_parameters["overlap_type"] = (fd.DistributedMeshOverlapType.FACET, 1)
    share_numberings(topology)
    mesh = make_mesh_from_mesh_topology(topology, fd.DEFAULT_MESH_NAME)
    PETSc.garbage_cleanup(comm)
    return mesh
