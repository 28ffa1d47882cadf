"""The markers of a mesh: their names, and the labels of the DMPlex that hold them."""

from collections.abc import Mapping, Sequence

import firedrake as fd
import numpy as np
from firedrake.mg.utils import get_level
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from ..errors import InputError
from .simplices import Indices, MarkerNames

LABELS = FACET_LABEL, CELL_LABEL = "Face Sets", "Cell Sets"


def marker_names(mesh: fd.MeshGeometry) -> MarkerNames:
    """Return the dicts `facets` and `cells`, from the name of a physical group to its marker."""
    if not isinstance(mesh, fd.MeshGeometry):
        raise InputError(f"mesh: expected a Firedrake mesh, got {type(mesh).__name__}")
    hierarchy, _ = get_level(mesh)
    for named in (mesh,) if hierarchy is None else (mesh, hierarchy[0]):
        if names := vars(named.topology).get("stcontrol_names"):
            return MarkerNames(dict(names.facets), dict(names.cells))
    return MarkerNames()


def set_names(mesh: fd.MeshGeometry, names: MarkerNames) -> None:
    """Give the mesh's markers these names."""
    mesh.topology.stcontrol_names = names


def strata(mesh: fd.MeshGeometry, label: str) -> dict[int, Indices]:
    """Return the points of this rank's DMPlex that carry each marker of a label."""
    plex = mesh.topology_dm
    markers = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    return {
        m: plex.getStratumIS(label, m).indices for m in markers if plex.getStratumSize(label, m)
    }


def add_label(plex: PETSc.DMPlex, name: str, groups: Mapping[int, Indices]) -> None:
    """Give the points of each group its key as their value."""
    plex.createLabel(name)
    for value, points in groups.items():
        if len(points):
            rising = np.sort(points, kind="stable").astype(PETSc.IntType, copy=False)
            stratum = PETSc.IS().createGeneral(rising, comm=PETSc.COMM_SELF)
            plex.getLabel(name).setStratumIS(value, stratum)


def all_markers(mesh: fd.MeshGeometry, label: str) -> list[int]:
    """Return the markers that a label has on any rank."""
    return sorted(set().union(*mesh.comm.allgather(list(strata(mesh, label)))))


def marked_facets(mesh: fd.MeshGeometry, marker: int) -> Indices:
    """Return the facets with this marker, of this rank and its halo, as points of the DMPlex."""
    first, stop = mesh.topology_dm.getHeightStratum(1)
    points = strata(mesh, FACET_LABEL).get(marker, np.empty(0, dtype=int))
    return points[(first <= points) & (points < stop)]


def inner_facets(mesh: fd.MeshGeometry, marker: int) -> bool:
    """Return whether a marker lies on facets between two cells, on any rank."""
    exterior = strata(mesh, "exterior_facets").get(1, np.empty(0, dtype=int))
    return any(mesh.comm.allgather(not np.isin(marked_facets(mesh, marker), exterior).all()))


def marked_cells(
    argument: str, mesh: fd.MeshGeometry, markers: Sequence[int | str]
) -> NDArray[np.bool_]:
    """Return which owned cells have one of these markers."""
    numbers, points = marker_names(mesh).cells, strata(mesh, CELL_LABEL)
    known, cells = all_markers(mesh, CELL_LABEL), mesh.cell_closure[: mesh.cell_set.size, -1]
    inside = np.zeros(len(cells), dtype=bool)
    for marker in markers:
        number = numbers.get(marker, -1) if isinstance(marker, str) else marker
        if number not in known:
            raise InputError(
                f"{argument}: the mesh has no cells with marker {marker!r}. "
                f"Its cell markers are [{listed(known, numbers)}]."
            )
        inside |= np.isin(cells, points.get(number, []))
    return inside


def listed(markers: Sequence[int], numbers: dict[str, int]) -> str:
    """Return the markers for a message, each with its name if it has one."""
    names = {marker: name for name, marker in numbers.items()}
    return ", ".join(f"{m} ({names[m]!r})" if m in names else str(m) for m in markers)
