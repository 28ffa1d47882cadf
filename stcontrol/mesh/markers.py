"""The names of a mesh's markers."""

import firedrake as fd
from firedrake.mg.utils import get_level

from ..errors import InputError
from .simplices import MarkerNames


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
