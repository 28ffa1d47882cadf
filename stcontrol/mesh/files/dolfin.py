"""The XML of FEniCS up to 2019. meshio fails on a mesh with a file of wall markers beside it."""

import gzip
from collections.abc import Callable
from glob import escape
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ...errors import InputError
from .contents import Contents, Elements, dimension_of
from .markers import markers_among
from .markup import parsed, referred_to


def read_dolfin(path: Path, warn: Callable[[str], None]) -> Contents:
    """Return the mesh in NAME.xml, with the cell markers of a file NAME_*.xml."""
    mesh, arrays = _root(path).find("mesh"), {}
    walls = "FEniCS's own numbers of the facets. Save the wall markers as XDMF"
    if mesh is None:
        raise InputError(f"it holds no mesh. Markers in this format go by {walls}.")
    kind = mesh.attrib["celltype"]
    dimension = dimension_of(kind.replace("interval", "line"))
    points = _table(mesh.findall("vertices/vertex"), "xyz"[: int(mesh.attrib["dim"])], float)
    cells = _table(mesh.findall(f"cells/{kind}"), [f"v{i}" for i in range(dimension + 1)], int)
    stem, _, rest = path.name.lower().rpartition(".xml")
    for other in sorted(path.parent.glob(f"{escape(path.name[: len(stem)])}_*.xml{rest}")):
        with referred_to(other):
            function = _root(other).find("mesh_function")
        if function is None or "int" not in function.get("type", ""):
            continue
        if len(entities := function.findall("entity")) == len(cells):
            arrays[other.name] = _table(entities, ["value"], np.int64)
        else:
            warn(f"{other.name} is left out, because it goes by {walls}")
    markers = markers_among(arrays, len(cells), warn)
    return Contents(points, [Elements(kind.replace("interval", "line"), cells, markers)])


def _root(path: Path) -> Element:
    data = path.read_bytes()
    return parsed(gzip.decompress(data) if path.suffix.lower() == ".gz" else data, "dolfin")


def _table(rows: list[Element], columns: str | list[str], kind: type) -> np.ndarray:
    table = np.array([[row.attrib[name] for name in ("index", *columns)] for row in rows])
    table = table.reshape(len(rows), 1 + len(columns))
    return table[np.argsort(table[:, 0].astype(int)), 1:].astype(kind)
