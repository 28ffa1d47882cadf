"""VTU and XDMF, through meshio."""

import io
from collections.abc import Callable
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from .contents import OTHER_CELLS, Contents, Elements, dimension_of

# The names under which Gmsh, meshio and FEniCS's tutorials store markers, the likeliest first.
_MARKER_ARRAYS = ("gmsh:physical", "CellEntityIds", "name_to_read", "markers", "medit:ref")
_NO_MARKERS = ("gmsh:geometrical", "vtk")


def read_by_meshio(path: Path, format_name: str, warn: Callable[[str], None]) -> Contents:
    """Return what a file of the format "vtu" or "xdmf" holds."""
    from meshio import vtu  # Here, since it takes a while to load.

    from . import xdmf

    # meshio.read would end the process on a bad file. Its readers raise all kinds of errors.
    try:
        with redirect_stderr(io.StringIO()) as remarks:
            mesh = (vtu if format_name == "vtu" else xdmf).read(str(path))
    except InputError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".rstrip(": ")
        raise InputError(
            f"meshio cannot read it as {format_name.upper()} ({cause}). It may be truncated, have "
            "a count in its header that it cannot hold, or lack a file that it refers to."
        ) from None
    if "cannot handle" in " ".join(remarks.getvalue().split()):
        raise InputError(OTHER_CELLS)
    points, array = np.asarray(mesh.points, dtype=float), _marker_array(mesh.cell_data, warn)
    elements = []
    for i, block in enumerate(mesh.cells):
        dimension_of(block.type)
        markers = np.zeros(len(block)) if array is None else np.ravel(array[i])
        elements.append(Elements(block.type, block.data, markers.astype(np.int64)))
    names = {
        (int(entry[1]), name): int(entry[0])
        for name, entry in mesh.field_data.items()
        if np.shape(entry) == (2,) and np.asarray(entry).dtype.kind in "iu"
    }
    return Contents(points[:, None] if points.ndim == 1 else points, elements, names)


def _marker_array(cell_data: dict[str, list[Any]], warn: Callable[[str], None]) -> list[Any] | None:
    """Return the array with a known name, or else the only one that has an integer per cell."""
    scalars = {
        k: blocks for k, blocks in cell_data.items() if all(b.size == len(b) for b in blocks)
    }
    for name in _MARKER_ARRAYS:
        if name in scalars and all(np.all(block % 1 == 0) for block in scalars[name]):
            return scalars[name]
    names = [
        name
        for name, blocks in scalars.items()
        if not name.startswith(_NO_MARKERS) and all(block.dtype.kind in "iu" for block in blocks)
    ]
    if len(names) > 1:
        warn(f"any of its arrays {names} could be the markers, so it gets none. Name one 'markers'")
    return scalars[names[0]] if len(names) == 1 else None
