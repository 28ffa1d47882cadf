"""Which of a file's arrays holds the markers."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..arrays.simplices import Indices

NONE = -(2**62)
"""The marker of a cell or a facet that has none. A file may hold other negative ones."""

# The names under which Gmsh, meshio, FEniCS, cashocs and OpenGeoSys store them, likeliest first.
_KNOWN = (
    "gmsh:physical",
    "CellEntityIds",
    "name_to_read",
    "markers",
    "medit:ref",
    "subdomains",
    "boundaries",
    "MaterialIDs",
    "tetgen:ref",
    "avsucd:material",
)
_OTHERS = ("gmsh:geometrical", "vtk")


def markers_among(arrays: Mapping[str, Any], cells: int, warn: Callable[[str], None]) -> Indices:
    """Return the array with a known name, or else the only one that has an integer per cell."""
    scalars = {name: np.ravel(array) for name, array in arrays.items() if np.size(array) == cells}
    names = [name for name in _KNOWN if name in scalars and np.all(scalars[name] % 1 == 0)][:1] or [
        name
        for name, array in scalars.items()
        if not name.startswith(_OTHERS) and array.dtype.kind in "iu"
    ]
    if len(names) > 1:
        warn(f"any of its arrays {names} could be the markers, so it gets none. Name one 'markers'")
    if len(names) != 1:
        return np.full(cells, NONE)
    markers = scalars[names[0]]
    # FEniCS gives what is unmarked the largest size_t.
    is_none = (markers.astype(float) == 2**32 - 1) | (markers >= 2.0**63 - 2**10)
    return np.where(is_none, NONE, np.where(is_none, 0, markers).astype(np.int64))


def names_among(fields: Mapping[str, Any]) -> dict[tuple[int, str], int]:
    """Return the names of markers, which meshio stores as pairs (marker, dimension)."""
    return {
        (int(entry[1]), name): int(entry[0])
        for name, entry in fields.items()
        if np.shape(entry) == (2,) and np.asarray(entry).dtype.kind in "iu"
    }
