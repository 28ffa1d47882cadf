"""The names of a mesh's markers, and the cells that carry them."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from firedrake.mg.utils import get_level
from numpy.typing import NDArray

from ..errors import InputError
from .domain import Domain
from .simplices import Indices, MarkerNames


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


def marked_cells(argument: str, domain: Domain, markers: Sequence[int | str]) -> NDArray[np.bool_]:
    """Return which owned cells have one of these markers, in the order of the control's values."""
    mesh, numbers = domain.mesh, marker_names(domain.mesh).cells
    points = strata(mesh, "Cell Sets")
    known = sorted(set().union(*domain.comm.allgather(list(points))))
    cells, rows = mesh.cell_closure[: mesh.cell_set.size, -1], domain.dg0.cell_node_map().values
    inside = np.zeros(len(cells), dtype=bool)
    for marker in markers:
        number = numbers.get(marker, -1) if isinstance(marker, str) else marker
        if number not in known:
            raise InputError(
                f"{argument}: the mesh has no cells with marker {marker!r}. "
                f"Its cell markers are [{listed(known, numbers)}]."
            )
        inside[rows[np.isin(cells, points.get(number, [])), 0]] = True
    return inside


def listed(markers: Sequence[int], numbers: dict[str, int]) -> str:
    """Return the markers for a message, each with its name if it has one."""
    names = {marker: name for name, marker in numbers.items()}
    return ", ".join(f"{m} ({names[m]!r})" if m in names else str(m) for m in markers)
