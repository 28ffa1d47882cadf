"""Spare Firedrake two large tables, and renew those that are wrong.

Each function only fills or empties a cache of Firedrake's, for which it has no public interface.
If a release keeps that cache elsewhere, the function does nothing and the table is built.
"""

import firedrake as fd
import numpy as np
from numpy.typing import NDArray


def offer_global_numbers(space: fd.FunctionSpace, numbers: NDArray[np.integer]) -> None:
    """Give matrices the numbers of their rows, which Firedrake would list for all edges too."""
    vars(space.node_set.halo).setdefault("local_to_global_numbering", numbers)


def forget_orientations(mesh: fd.MeshGeometry) -> None:
    """Free how edges and faces lie in each cell. Only a new kind of function space asks again."""
    vars(mesh.topology).pop("entity_orientations", None)


def forget_markers(mesh: fd.MeshGeometry, facet_markers: list[int]) -> None:
    """Drop the lists of marked cells, facets and nodes, which `mark_entities` leaves stale."""
    kept = vars(mesh.topology)
    kept.get("_subsets", {}).clear()
    kept.get("_shared_data_cache", {}).pop("get_facet_closure_nodes", None)
    for facets in (kept.get("exterior_facets"), kept.get("interior_facets")):
        if facets is not None:
            vars(facets).get("_subsets", {}).clear()
            if not set(facet_markers) <= set(facets.unique_markers):
                facets.unique_markers = np.array(facet_markers, dtype=fd.utils.IntType)


def wait_for_the_halo(mesh: fd.MeshGeometry, cells: NDArray[np.integer], owned: int) -> bool:
    """If a core cell has a vertex in the halo, let no cell start before that has arrived."""
    if not np.any(cells[: mesh.cell_set.core_size] >= owned):
        return False
    kept = vars(mesh.cell_set)
    kept["core_size"] = 0
    for name in ("core_part", "owned_part"):
        kept.pop(name, None)
    return True
