"""A mesh's markers: the labels of its DMPlex, or those of a `lean` mesh."""

from collections.abc import Mapping
from dataclasses import replace

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from ..ranks import on_any_rank
from . import lean
from .lean import is_lean, lean_mesh
from .numbering import Numbers, cell_facets, cell_points, owned_cells
from .versions import finished

LABELS = FACET_LABEL, CELL_LABEL = lean.LABELS
# Firedrake works on core cells while the halo is on its way, so those may not touch the halo.
CLASS_LABELS = "pyop2_core", "pyop2_owned", "pyop2_ghost"
_NONE = np.empty(0, dtype=PETSc.IntType)


def points_with(plex: PETSc.DMPlex, label: str, value: int) -> Numbers:
    """Return the points of this rank that have this value, in rising order."""
    return plex.getStratumIS(label, value).indices if plex.getStratumSize(label, value) else _NONE


def values_of(plex: PETSc.DMPlex, label: str, comm: MPI.Comm) -> list[int]:
    """Return the values that a label has on any rank."""
    return on_any_rank(_strata(plex, label), comm)


def strata(mesh: fd.MeshGeometry, label: str) -> dict[int, Numbers]:
    """Return the points of this rank's DMPlex, or the sides or cells, that carry each marker."""
    if is_lean(mesh):
        return {m: points for m, points in mesh.tables.labels[label].items() if len(points)}
    return _strata(mesh.topology_dm, label)


def _strata(plex: PETSc.DMPlex, label: str) -> dict[int, Numbers]:
    markers = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    return {m: points for m in markers if len(points := points_with(plex, label, m))}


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
    if is_lean(mesh):
        points = np.array(mesh.coordinates.dat.data_ro_with_halos)
        return lean_mesh(replace(mesh.tables, labels=labels), points, mesh.comm)
    twin = finished(fd.RelabeledMesh(mesh, [fd.Function(fd.FunctionSpace(mesh, "DG", 0))], [0]))
    for label, groups in labels.items():
        twin.topology_dm.removeLabel(label)
        add_label(twin.topology_dm, label, groups)
    return twin


def all_markers(mesh: fd.MeshGeometry, label: str) -> list[int]:
    """Return the markers that a label has on any rank."""
    return on_any_rank(strata(mesh, label), mesh.comm)


def cells_with(mesh: fd.MeshGeometry, marker: int) -> NDArray[np.bool_]:
    """Return which owned cells have a marker."""
    cells = (
        np.arange(owned_cells(mesh)) if is_lean(mesh) else cell_points(mesh)[: owned_cells(mesh)]
    )
    return np.isin(cells, strata(mesh, CELL_LABEL).get(marker, _NONE))


def facets_with(mesh: fd.MeshGeometry, marker: int) -> Numbers:
    """Return the facets that have a marker, under the names that `surface_facets` gives them."""
    points = strata(mesh, FACET_LABEL).get(marker, _NONE)
    if is_lean(mesh):
        return points
    first, stop = mesh.topology_dm.getHeightStratum(1)
    return points[(first <= points) & (points < stop)]


def sides_with(mesh: fd.MeshGeometry, marker: int) -> Numbers:
    """Return those facets as places in the owned rows of P1: that of the corner each lacks."""
    if is_lean(mesh):
        return facets_with(mesh, marker)
    facets = cell_facets(mesh)[: owned_cells(mesh)]
    opposite = facets[:, ::-1] if facets.shape[1] == 2 else facets
    return np.flatnonzero(np.isin(opposite, facets_with(mesh, marker)))


def has_inner_facets(mesh: fd.MeshGeometry, marker: int) -> bool:
    """Return whether a marker lies on facets between two cells, on any rank."""
    outer = mesh.tables.surface if is_lean(mesh) else strata(mesh, "exterior_facets").get(1, _NONE)
    return any(mesh.comm.allgather(not np.isin(facets_with(mesh, marker), outer).all()))
