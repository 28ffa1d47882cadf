"""The names of a mesh's markers, and the cells that carry them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from ..backend.hierarchy import coarser_meshes
from ..backend.labels import all_markers, cells_with
from ..backend.numbering import owned_cells
from ..backend.plex import CELL_LABEL
from ..errors import InputError
from .arrays.simplices import MarkerNames, Simplices


def marker_names(mesh: fd.MeshGeometry) -> MarkerNames:
    """Return the dicts `facets` and `cells`, from the name of a physical group to its marker."""
    if not isinstance(mesh, fd.MeshGeometry):
        raise InputError(f"mesh: expected a Firedrake mesh, got {type(mesh).__name__}")
    for named in (mesh, *coarser_meshes(mesh)[:1]):
        if names := vars(named.topology).get("stcontrol_names"):
            return MarkerNames(dict(names.facets), dict(names.cells))
    parent = getattr(mesh, "submesh_parent", None)
    is_a_part = parent is not None and parent.ufl_cell() == mesh.ufl_cell()
    return marker_names(parent) if is_a_part else MarkerNames()


def with_netgens_names(arrays: Simplices, netgen_mesh: Any) -> Simplices:
    """Name the markers of a mesh that Firedrake took from Netgen. A shared name is a union."""
    cells = dict(arrays.cell_groups) or {1: np.arange(len(arrays.cells))}
    facets, names = dict(arrays.facet_groups), MarkerNames()
    for codim, (groups, numbers) in enumerate([(cells, names.cells), (facets, names.facets)]):
        given, known = list(netgen_mesh.GetRegionNames(codim=codim)), set(groups)
        for name in (k for k in dict.fromkeys(given) if k not in ("", "default")):
            if markers := [m for m, k in enumerate(given, start=1) if k == name and m in known]:
                numbers[name] = markers[0] if len(markers) == 1 else max(*groups, len(given)) + 1
                groups[numbers[name]] = np.unique(
                    np.concatenate([groups[m] for m in markers]), axis=0
                )
    return replace(arrays, facet_groups=facets, cell_groups=cells, names=names)


def set_names(mesh: fd.MeshGeometry, names: MarkerNames) -> None:
    """Give the mesh's markers these names."""
    mesh.topology.stcontrol_names = names


def marked_cells(
    argument: str, mesh: fd.MeshGeometry, markers: Sequence[int | str]
) -> NDArray[np.bool_]:
    """Return which owned cells have one of these markers."""
    numbers = _cell_markers(argument, mesh, markers)
    return np.asarray(np.any([cells_with(mesh, number) for number in numbers], axis=0))


def material_numbers(
    argument: str, mesh: fd.MeshGeometry, materials: Sequence[int | str]
) -> NDArray[np.integer]:
    """Return for each owned cell the place of its marker among these. It must have just one."""
    numbers, names = _cell_markers(argument, mesh, materials), marker_names(mesh).cells

    def anywhere(flags: NDArray[np.bool_]) -> bool:
        return any(mesh.comm.allgather(bool(flags.any())))

    places = np.full(owned_cells(mesh), -1)
    for place, number in enumerate(numbers):
        if number in numbers[:place]:
            raise InputError(f"{argument}: the material {listed([number], names)} is given twice")
        if anywhere(taken := (inside := cells_with(mesh, number)) & (places >= 0)):
            other = numbers[min(mesh.comm.allreduce(places[taken][:1].tolist()))]
            raise InputError(
                f"{argument}: the materials [{listed([other, number], names)}] share cells, which "
                "would have two values"
            )
        places[inside] = place
    if count := mesh.comm.allreduce(int(np.count_nonzero(is_left := places < 0))):
        every = all_markers(mesh, CELL_LABEL)
        if missing := [m for m in every if anywhere(cells_with(mesh, m) & is_left)]:
            raise InputError(f"{argument}: the materials [{listed(missing, names)}] have no entry")
        raise InputError(
            f"{argument}: {count:,} cells have no marker and so no entry. Mark them, or give one "
            "datum for all cells."
        )
    return places


def _cell_markers(argument: str, mesh: fd.MeshGeometry, markers: Sequence[int | str]) -> list[int]:
    names, known = marker_names(mesh).cells, all_markers(mesh, CELL_LABEL)
    numbers = [names.get(marker, -1) if isinstance(marker, str) else marker for marker in markers]
    for marker, number in zip(markers, numbers, strict=True):
        if number not in known:
            hint = " Firedrake drops a file's names: give stcontrol the file's path."
            hint *= bool(isinstance(marker, str) and known and not names)
            if marker in marker_names(mesh).facets:
                hint = f" {marker!r} is a wall's name, and {argument} takes those of materials."
            raise InputError(
                f"{argument}: the mesh has no cells with marker {marker!r}. "
                f"Its cell markers are [{listed(known, names)}].{hint}"
            )
    return numbers


def listed(markers: Sequence[int], numbers: dict[str, int]) -> str:
    """Return the markers for a message, each with its name if it has one."""
    names = {marker: name for name, marker in numbers.items()}
    return ", ".join(f"{m} ({names[m]!r})" if m in names else str(m) for m in markers)
