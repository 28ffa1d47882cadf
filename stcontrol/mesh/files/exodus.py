"""Exodus II, as Cubit and MOOSE write it. meshio drops its blocks and its side sets."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from ...errors import InputError
from ...paths import open_hdf5
from .contents import OTHER_CELLS, Contents, Elements, dimension_of, named
from .markup import decoded

_KINDS = {"TET": "tetra", "TRI": "triangle", "QUA": "quad", "SHE": "quad"}
_KINDS |= dict.fromkeys(("BAR", "BEA", "EDG", "TRU"), "line") | {"SPH": "vertex", "CIR": "vertex"}
# The kind of an element's sides, and the corners of each. A shell has its two faces before those.
_SIDES = {
    "tetra": ("triangle", [(0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)]),
    "triangle": ("line", [(0, 1), (1, 2), (2, 0)]),
    "line": ("vertex", [(0,), (1,)]),
}


def read_exodus(path: Path, warn: Callable[[str], None]) -> Contents:
    """Return the mesh. Blocks and side sets keep their numbers and their names."""
    with _opened(path) as file:
        axes = [file[k] for k in ("coordx", "coordy", "coordz") if k in file] or file["coord"]
        points = np.column_stack([np.array(k[:], dtype=float) for k in axes])
        blocks, names, has_faces = list[Elements](), [], []
        for place, marker, name in _groups(file, "eb"):
            if (table := file.get(f"connect{place}")) is None:  # It is empty.
                continue
            own = table.attrs["elem_type"] if isinstance(table, h5py.Dataset) else table.elem_type
            own = own.upper() if isinstance(own, str) else decoded(own).upper()
            if own[:3] not in _KINDS:
                raise InputError(f"{OTHER_CELLS}: its block {marker} is of {own}")
            nodes = np.array(table[:], dtype=np.int64) - 1
            kind = "triangle" if own[:3] == "SHE" and nodes.shape[1] in (3, 6) else _KINDS[own[:3]]
            blocks.append(Elements(kind, nodes, np.full(len(nodes), marker)))
            has_faces.append("SHELL" in own)
            names += [(dimension_of(kind), name, marker)] if name and kind != "quad" else []
        sides: list[tuple[Any, ...]] = []
        for place, marker, name in _groups(file, "ss"):
            if f"elem_ss{place}" in file:
                lists = (np.array(file[f"{k}_ss{place}"][:], dtype=int) for k in ("elem", "side"))
                sides.append((marker, name, *(k - 1 for k in lists)))
    top = max((dimension_of(k.kind) for k in blocks if k.kind != "quad"), default=0)
    # A block of shells would share its number with a side set.
    elements = [k for k in blocks if k.kind == "quad" or dimension_of(k.kind) == top]
    if len(elements) < len(blocks):
        warn("its blocks of shells, beams or points are left out. Side sets mark the walls")
    names = [k for k in names if k[0] == top]
    is_shell = any(has_faces) or (top == 2 and any(np.any(k[3] > 2) for k in sides))
    for marker, name, numbers, own_sides in sides:
        elements += _facets(blocks, top, numbers, own_sides - 2 * (is_shell and top == 2), marker)
        names += [(top - 1, name, marker)] if name else []
    return named(Contents(points, elements), names)


@contextmanager
def _opened(path: Path) -> Iterator[Mapping[str, Any]]:
    """Lend the variables of a netCDF file: of the classic format, or of version 4."""
    if h5py.is_hdf5(path):
        with open_hdf5(path) as file:
            yield file
        return
    try:
        file = scipy.io.netcdf_file(path, mmap=False)
    except (TypeError, ValueError, IndexError, KeyError):
        raise InputError(
            "it is truncated, or no netCDF file of the classic format or of version 4. "
            "`nccopy -k nc4` converts the others."
        ) from None
    with file:
        yield file.variables


def _groups(file: Mapping[str, Any], prefix: str) -> Iterator[tuple[int, int, str]]:
    """Yield the place in the file, the number and the name of each block or side set."""
    numbers, names = (file.get(f"{prefix}_{k}") for k in ("prop1", "names"))
    for i, number in enumerate(() if numbers is None else numbers[:]):
        letters = b"" if names is None else np.asarray(names[i]).tobytes()
        yield i + 1, int(number), decoded(letters.partition(b"\0")[0]).strip()


def _facets(
    blocks: list[Elements], dimension: int, numbers: Any, sides: Any, marker: int
) -> Iterator[Elements]:
    """Yield these sides of these elements, which are numbered from 0 through all blocks."""
    firsts = np.cumsum([0, *(len(k.nodes) for k in blocks)])
    if np.any((numbers < 0) | (numbers >= firsts[-1])):
        raise InputError(f"its side set {marker} has an element that the file does not list")
    for first, block in zip(firsts, blocks, strict=False):
        if block.kind in _SIDES and dimension_of(block.kind) == dimension:
            kind, corners = _SIDES[block.kind]
            is_here = (numbers >= first) & (numbers < first + len(block.nodes)) & (sides >= 0)
            rows = (numbers[is_here] - first)[:, None]
            nodes = block.nodes[rows, np.array(corners)[sides[is_here]]]
            yield Elements(kind, nodes, np.full(len(nodes), marker))
