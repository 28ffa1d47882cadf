"""A mesh's markers: the labels of its DMPlex, or those of a `lean` mesh."""

from collections.abc import Mapping

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from ..ranks import on_any_rank
from .lean import is_lean, lean_mesh
from .numbering import Numbers, cell_facets, owned_cells
from .plex import CELL_LABEL, FACET_LABEL, LABELS, add_label, plex_strata
from .share import NONE
from .versions import finished

Strata = Mapping[str, Mapping[int, Numbers]]


def strata(mesh: fd.MeshGeometry, label: str) -> dict[int, Numbers]:
    """Return the points of this rank's DMPlex, or the sides or cells, that carry each marker."""
    if is_lean(mesh):
        return {m: points for m, points in mesh.tables.labels[label].items() if len(points)}
    return plex_strata(mesh.topology_dm, label)


class Markers:
    """All markers of a mesh at one moment."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self._tables = mesh.tables if is_lean(mesh) else None
        self._strata = _all_strata(mesh)

    def are_those_of(self, mesh: fd.MeshGeometry) -> bool:
        """Return whether this rank's share of the mesh, or of a `twin`, has just these."""
        is_completed_since = self._tables is not None and not is_lean(mesh)
        before = mesh.first_strata if is_completed_since else self._strata
        return all(
            now.keys() == before[label].keys()
            and all(np.array_equal(now[marker], before[label][marker]) for marker in now)
            for label, now in _all_strata(mesh).items()
        )

    def twin(self, mesh: fd.MeshGeometry) -> fd.MeshGeometry:
        """Return a mesh that is numbered alike, and has these markers in place of its own."""
        if self._tables is not None:
            return lean_mesh(self._tables)
        flags = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
        twin = finished(fd.RelabeledMesh(mesh, [flags], [0]))
        for label, groups in self._strata.items():
            twin.topology_dm.removeLabel(label)
            add_label(twin.topology_dm, label, groups)
        return twin


def _all_strata(mesh: fd.MeshGeometry) -> Strata:
    return {label: strata(mesh, label) for label in LABELS}


def all_markers(mesh: fd.MeshGeometry, label: str) -> list[int]:
    """Return the markers that a label has on any rank."""
    return on_any_rank(strata(mesh, label), mesh.comm)


def cells_with(mesh: fd.MeshGeometry, marker: int) -> NDArray[np.bool_]:
    """Return which owned cells have a marker."""
    owned = owned_cells(mesh)
    cells = np.arange(owned) if is_lean(mesh) else mesh.cell_closure[:owned, -1]
    return np.isin(cells, strata(mesh, CELL_LABEL).get(marker, NONE))


def facets_with(mesh: fd.MeshGeometry, marker: int) -> Numbers:
    """Return the facets that have a marker, under the names that `surface_facets` gives them."""
    points = strata(mesh, FACET_LABEL).get(marker, NONE)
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
    outer = mesh.tables.surface if is_lean(mesh) else strata(mesh, "exterior_facets").get(1, NONE)
    return any(mesh.comm.allgather(not np.isin(facets_with(mesh, marker), outer).all()))
