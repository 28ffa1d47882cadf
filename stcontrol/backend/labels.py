"""The labels of a DMPlex, which hold a mesh's markers."""

from collections.abc import Mapping

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from .numbering import Numbers, owned_cells
from .versions import finished

LABELS = FACET_LABEL, CELL_LABEL = "Face Sets", "Cell Sets"
_NONE = np.empty(0, dtype=int)


def strata(mesh: fd.MeshGeometry, label: str) -> dict[int, Numbers]:
    """Return the points of this rank's DMPlex that carry each marker of a label."""
    plex = mesh.topology_dm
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
            stratum = PETSc.IS().createGeneral(rising, comm=PETSc.COMM_SELF)
            plex.getLabel(name).setStratumIS(value, stratum)


def relabelled(
    mesh: fd.MeshGeometry, labels: Mapping[str, Mapping[int, Numbers]]
) -> fd.MeshGeometry:
    """Return a twin of the mesh, numbered alike, with these labels in place of its own."""
    twin = finished(fd.RelabeledMesh(mesh, [fd.Function(fd.FunctionSpace(mesh, "DG", 0))], [0]))
    for label, groups in labels.items():
        twin.topology_dm.removeLabel(label)
        add_label(twin.topology_dm, label, groups)
    return twin


def all_markers(mesh: fd.MeshGeometry, label: str) -> list[int]:
    """Return the markers that a label has on any rank."""
    return sorted(set().union(*mesh.comm.allgather(list(strata(mesh, label)))))


def cells_with(mesh: fd.MeshGeometry, marker: int) -> NDArray[np.bool_]:
    """Return which owned cells have a marker."""
    cells = mesh.cell_closure[: owned_cells(mesh), -1]
    return np.isin(cells, strata(mesh, CELL_LABEL).get(marker, _NONE))


def facets_with(mesh: fd.MeshGeometry, marker: int) -> Numbers:
    """Return the facets of this rank and its halo that have a marker, as points of the DMPlex."""
    first, stop = mesh.topology_dm.getHeightStratum(1)
    points = strata(mesh, FACET_LABEL).get(marker, _NONE)
    return points[(first <= points) & (points < stop)]


def has_inner_facets(mesh: fd.MeshGeometry, marker: int) -> bool:
    """Return whether a marker lies on facets between two cells, on any rank."""
    exterior = strata(mesh, "exterior_facets").get(1, _NONE)
    return any(mesh.comm.allgather(not np.isin(facets_with(mesh, marker), exterior).all()))
