"""The other formats, in which meshio reads simplices."""

import io
import re
from collections.abc import Callable
from contextlib import nullcontext, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from .contents import OTHER_CELLS, Contents, Elements, dimension_of
from .markers import NONE, markers_among, names_among

# meshio's readers of these wait for ever for a line that a truncated file does not have.
_READ_TO_THE_END = {"ansys": "rb", "mdpa": "rb", "nastran": "r", "off": "r", "ply": "rb"}
_READ_TO_THE_END |= {"tecplot": "r", "su2": "r", "permas": "r"}
# Files of these with several blocks and sets are known to come out whole.
_TRUSTED = ("vtk", "medit")


def formats() -> dict[str, str]:
    """Return the name of the format that each suffix stands for."""
    import meshio  # Here, since it takes a while to load.

    known = meshio.extension_to_filetypes.items()
    return {suffix: names[0] for suffix, names in known if suffix != ".svg"}


def read_by_meshio(path: Path, format_name: str, warn: Callable[[str], None]) -> Contents:
    """Return what a file of this format holds."""
    from unittest import mock

    import meshio
    from meshio.vtk import _vtk_42, _vtk_51

    # meshio.read would end the process on a bad file. Its readers raise all kinds of errors.
    try:
        _check_is_whole(path, format_name)
        with (
            redirect_stderr(io.StringIO()) as remarks,
            redirect_stdout(remarks),
            np.errstate(all="ignore"),
            _source(path, format_name) as source,
            # Its reader of version 5.1 takes `int` for 64 bits, and lacks most other types.
            mock.patch.dict(_vtk_51.vtk_to_numpy_dtype_name, _vtk_42.vtk_to_numpy_dtype_name),
        ):
            mesh = getattr(meshio, format_name).read(source)
    except ImportError as error:
        raise InputError(f"meshio needs a package for it: pip install {error.name}") from None
    except BlockingIOError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".rstrip(": ")
        raise InputError(
            f"meshio cannot read it in the format {format_name}, which the suffix {path.suffix!r} "
            f"stands for ({cause})"
        ) from None
    if "cannot handle" in " ".join(remarks.getvalue().split()):
        raise InputError(OTHER_CELLS)
    ends = np.cumsum([0, *map(len, mesh.cells)])
    arrays = {k: np.concatenate(list(map(np.ravel, v))) for k, v in mesh.cell_data.items() if v}
    markers, names = markers_among(arrays, ends[-1], warn), names_among(mesh.field_data)
    if format_name == "obj":  # meshio gives −1 to the faces outside all groups.
        markers[markers == -1] = NONE
    if format_name not in _TRUSTED:
        warn(
            f"the format {format_name} is read by meshio, which may drop blocks or misplace sets. "
            "Check the mesh and its markers, or convert it to Gmsh's format"
        )
    blocks = zip(mesh.cells, np.split(markers, ends[1:-1]), strict=False)
    elements = [Elements(block.type, np.asarray(block.data), own) for block, own in blocks]
    if np.all(markers <= 0) and mesh.cell_sets:
        elements = [Elements(b.kind, b.nodes, np.full(len(b.nodes), NONE)) for b in elements]
        for marker, (name, parts) in enumerate(mesh.cell_sets.items()):
            for block, rows in zip(mesh.cells, parts, strict=False):
                if rows is not None and len(rows) and not block.type.startswith("quad"):
                    nodes = block.data[np.asarray(rows, dtype=int)]
                    elements.append(Elements(block.type, nodes, np.full(len(nodes), marker)))
                    names[dimension_of(block.type), name] = marker
    points = np.array(mesh.points, dtype=float, ndmin=1)
    return Contents(points[:, None] if points.ndim == 1 else points, elements, names)


def _check_is_whole(path: Path, format_name: str) -> None:
    """Raise for the files on which those readers would never end that open them themselves."""
    if format_name == "medit" and re.search(rb"(Triangles|Tetrahedra)P\d", path.read_bytes()):
        raise ValueError("it has cells of second or higher order. Save it with the first")
    if format_name == "wkt":
        text = path.read_text().strip()
        corner = r"\s*[-+]?[\d.]+(\s+[-+]?[\d.]+){2,3}\s*"
        rest = re.sub(rf"\(\s*\({corner}(,{corner}){{3}}\)\s*\)", "", text)
        if not re.fullmatch(r"TIN\s*\([\s,]*\)", rest):
            raise ValueError("it is no whole TIN of plain decimals")
    for suffix in (".node", ".ele") if format_name == "tetgen" else ():
        if not re.search(r"^\s*[^#\s]", path.with_suffix(suffix).read_text(), re.MULTILINE):
            raise EOFError(f"its {suffix} file is truncated")


def _source(path: Path, format_name: str) -> Any:
    if format_name not in _READ_TO_THE_END or path.suffix.lower() == ".gz":
        return nullcontext(str(path))
    raw = io.BufferedReader(_Finite(path))
    if _READ_TO_THE_END[format_name] == "rb":
        return raw
    return io.TextIOWrapper(raw, encoding="utf-8-sig", errors="replace")


class _Finite(io.FileIO):
    """A file that raises if it is read again and again at its end."""

    _tries = 0

    def readinto(self, buffer: Any) -> int:
        count = super().readinto(buffer) or 0
        self._tries = 0 if count else self._tries + 1
        if self._tries > 100:
            raise EOFError("the file is truncated")
        return count
