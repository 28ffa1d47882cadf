"""Salome's .med. meshio fails on a group whose name is not ASCII."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...paths import open_hdf5
from .contents import OTHER_CELLS, Contents, Elements, dimension_of
from .markers import NONE
from .markup import decoded

_KINDS = {"PO": "vertex", "SE": "line", "TR": "triangle", "TE": "tetra", "T1": "tetra"}
_KINDS |= {"QU": "quad"}


def read_med(path: Path, warn: Callable[[str], None], name: str | None = None) -> Contents:
    """Return the mesh of this name, or the only one. Its groups are numbered from 0, by name."""
    with open_hdf5(path) as file:
        every = list(file.get("ENS_MAA", ()))
        if len(meshes := [k for k in every if name in (None, k.strip())]) != 1:
            raise InputError(f"it holds the meshes {every}. Choose one with name=.")
        mesh = file["ENS_MAA"][meshes[0]]
        if "NOE" not in mesh:
            if len(mesh) > 1:
                warn(f"it holds {len(mesh)} times, and the mesh is that of the first")
            mesh = mesh[min(mesh)]
        points = _table(mesh["NOE/COO"]).astype(float)
        blocks = [_block(name, group) for name, group in mesh.get("MAI", {}).items()]
        groups = _groups(mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{meshes[0]}", {}))
    if not groups or any(np.any(block.markers > 0) for block in blocks):
        return Contents(points, blocks)
    elements = [Elements(k.kind, k.nodes, np.full(len(k.nodes), NONE)) for k in blocks]
    names = {}
    for marker, group in enumerate(sorted(groups)):
        for block in (k for k in blocks if k.kind != "quad"):
            if len(nodes := block.nodes[np.isin(block.markers, groups[group])]):
                elements.append(Elements(block.kind, nodes, np.full(len(nodes), marker)))
                names[dimension_of(block.kind), group] = marker
    return Contents(points, elements, names)


def _table(dataset: Any) -> np.ndarray:
    return np.reshape(dataset[()], (dataset.attrs["NBR"], -1), order="F")


def _block(name: str, group: Any) -> Elements:
    """Its markers are the numbers of the families."""
    if name[:2] not in _KINDS or name in ("POG", "POE"):
        raise InputError(OTHER_CELLS)
    nodes = _table(group["NOD"]).astype(np.int64) - 1
    families = group["FAM"][()].astype(np.int64) if "FAM" in group else np.full(len(nodes), NONE)
    return Elements(_KINDS[name[:2]], nodes, families)


def _groups(families: Any) -> dict[str, list[int]]:
    """Return the families of elements that each group is made of."""
    groups: dict[str, list[int]] = {}
    for family in families.get("ELEME", {}).values():
        for letters in family["GRO/NOM"][()] if "GRO" in family else ():
            name = decoded(np.asarray(letters).tobytes().partition(b"\0")[0]).strip()
            groups.setdefault(name, []).append(int(family.attrs["NUM"]))
    return groups
