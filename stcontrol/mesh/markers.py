"""The names of a mesh's markers, and the cells that carry them."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from ..backend.hierarchy import coarser_meshes
from ..backend.labels import all_markers, cells_with
from ..backend.plex import CELL_LABEL
from ..errors import InputError
from .arrays.simplices import MarkerNames


def marker_names(mesh: fd.MeshGeometry) -> MarkerNames:
    """Return the dicts `facets` and `cells`, from the name of a physical group to its marker."""
    if not isinstance(mesh, fd.MeshGeometry):
        raise InputError(f"mesh: expected a Firedrake mesh, got {type(mesh).__name__}")
    for named in (mesh, *coarser_meshes(mesh)[:1]):
        if names := vars(named.topology).get("stcontrol_names"):
            return MarkerNames(dict(names.facets), dict(names.cells))
    return MarkerNames()


def set_names(mesh: fd.MeshGeometry, names: MarkerNames) -> None:
    """Give the mesh's markers these names."""
    mesh.topology.stcontrol_names = names


def marked_cells(
    argument: str, mesh: fd.MeshGeometry, markers: Sequence[int | str]
) -> NDArray[np.bool_]:
    """Return which owned cells have one of these markers."""
    numbers, known, flags = marker_names(mesh).cells, all_markers(mesh, CELL_LABEL), []
    for marker in markers:
        number = numbers.get(marker, -1) if isinstance(marker, str) else marker
        if number not in known:
            raise InputError(
                f"{argument}: the mesh has no cells with marker {marker!r}. "
                f"Its cell markers are [{listed(known, numbers)}]."
            )
        flags.append(cells_with(mesh, number))
    return np.asarray(np.any(flags, axis=0))


def listed(markers: Sequence[int], numbers: dict[str, int]) -> str:
    """Return the markers for a message, each with its name if it has one."""
    names = {marker: name for name, marker in numbers.items()}
    return ", ".join(f"{m} ({names[m]!r})" if m in names else str(m) for m in markers)
