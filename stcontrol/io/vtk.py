"""Files for ParaView.

Firedrake's and meshio's writers put names into their XML as they are, so an ampersand breaks the
file. Firedrake's also turns P1 fields into discontinuous ones when they stand beside DG0.
"""

import base64
import itertools
import math
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import BinaryIO
from xml.sax.saxutils import quoteattr

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from .. import arguments
from ..backend.labels import all_markers, cells_with
from ..backend.plex import CELL_LABEL
from ..errors import InputError
from ..mesh.arrays.simplices import Array, Indices
from ..mesh.domain import Domain
from ..mesh.functions import field, is_facetwise, plain_copy
from ..mesh.parallel.gather import gather
from ..mesh.slabs import time_levels
from ..paths import PathLike, checked_output, write_whole
from ..ranks import collect, together
from ..results import planes
from ..results.fields import domain_of, is_cellwise

_CELL_TYPES = {1: 1, 2: 3, 3: 5, 4: 10}  # VTK's numbers for the simplices with so many corners
_NUMBER_TYPES = {"f": "Float", "i": "Int", "u": "UInt"}
_MATERIAL, _CUTS = "material", 41
_MOST_CUTS = 10_000  # Each is a file, and their names have four digits.
_CHUNK = 3 * 2**20  # A multiple of three, so that chunks join without padding.


def write_vtk(fields: Sequence[fd.Function], path: PathLike, times: object) -> None:
    """Write the fields on Q to a .vtu file, or their cuts at some times to a .pvd file."""
    domain, mesh = domain_of(fields[0]), fields[0].function_space().mesh()
    with together(domain.comm) as same:
        same["extra"] = kinds = list(map(is_cellwise, fields))
        names = [k.name() for k in fields if k.function_space().mesh() in (mesh, domain.mesh)]
        if len(names) < len(kinds):
            raise InputError("extra: the fields must be on the mesh of the solution")
        for name in names:
            if names.count(name) > 1 or not name.isprintable():
                raise InputError(
                    f"extra: each field needs a printable name of its own, not {name!r}"
                )
        same["times"] = times is None
        if times is not None and arguments.sequence(times) is None:
            count = arguments.integer("times", times, minimum=2, maximum=_MOST_CUTS)
            times = np.linspace(domain.lower[-1], domain.upper[-1], count)
    target = checked_output("path", path, domain.comm, suffixes=(".vtu", ".pvd"))
    inside, on_wall = ([k for k in fields if is_facetwise(k) == is_on] for is_on in (False, True))
    if _MATERIAL not in names and (markers := all_markers(domain.mesh, CELL_LABEL)):
        inside.append(_materials(domain, markers))
    if target.suffix.lower() == ".pvd":
        times = _default_times(domain) if times is None else times
        groups = {"": inside} | ({"_wall": on_wall} if on_wall else {})
        _write_series(domain, groups, target, sorted(set(planes.checked_times(domain, times))))
    elif domain.dimension == 3:
        raise InputError(
            f"path: {target} cannot hold Q for d = 3, since VTK has no cells in four dimensions. "
            "Use a .pvd file, which ParaView plays in time."
        )
    elif times is not None:
        raise InputError(f"times: a series of cuts needs a .pvd file, not {target}")
    else:
        if on_wall:
            beside = checked_output("path", target.with_stem(f"{target.stem}_wall"), domain.comm)
            _write_whole(domain, on_wall, beside)
        _write_whole(domain, inside, target)


def _materials(domain: Domain, markers: list[int]) -> fd.Function:
    """Return each cell's highest marker, or −1."""
    numbers = np.full(len(domain.cell_volumes()), -1.0)
    for marker in markers:
        numbers[cells_with(domain.mesh, marker)] = marker
    return field(domain.dg0, numbers, _MATERIAL)


def _default_times(domain: Domain) -> Array:
    """For d = 3 they are some of the mesh's own, where a cut has a tenth of the tetrahedra."""
    if domain.dimension < 3 or (levels := time_levels(domain)) is None:
        return np.linspace(domain.lower[-1], domain.upper[-1], _CUTS)
    return np.append(levels[: -1 : math.ceil((len(levels) - 1) / (_CUTS - 1))], levels[-1])


def _write_whole(domain: Domain, fields: Sequence[fd.Function], target: Path) -> None:
    if is_facetwise(fields[0]) or not domain.has_plain_coordinates():
        patch = planes.whole(domain, fields)
        grid = _grid_writer(patch.points, patch.cells, fields, patch.values)
        return write_whole(target, domain.comm, grid)
    mesh = gather(domain.mesh)
    values = [collect(plain_copy(k).dat.data_ro, domain.comm) for k in fields]

    def write(file: BinaryIO) -> None:
        assert mesh is not None
        cells, is_flipped = mesh.cells, mesh.determinants() < 0
        cells[is_flipped, :2] = cells[is_flipped, 1::-1]
        _grid_writer(mesh.points, cells, fields, values)(file)

    write_whole(target, domain.comm, write)


def _write_series(
    domain: Domain, groups: Mapping[str, Sequence[fd.Function]], target: Path, times: list[float]
) -> None:
    folder, entries = target.with_name(f"{target.stem}_cuts"), []
    for (number, t), (ending, fields) in itertools.product(enumerate(times), groups.items()):
        part = checked_output("path", folder / f"{number:04}{ending}.vtu", domain.comm)
        patch = planes.cut(domain, fields, t)
        write_whole(
            part, domain.comm, _grid_writer(patch.points, patch.cells, fields, patch.values)
        )
        block = f' part="{int(bool(ending))}"' * (len(groups) > 1)
        name = quoteattr(f"{folder.name}/{part.name}")
        entries.append(f'<DataSet timestep="{t!r}"{block} file={name}/>')
    lines = [_opening("Collection"), *entries, "</Collection></VTKFile>\n"]
    write_whole(target, domain.comm, lambda file: file.write("\n".join(lines).encode()))


def _grid_writer(
    points: Array, cells: Indices, fields: Sequence[fd.Function], values: Sequence[Array]
) -> "partial[None]":
    data: dict[str, dict[str, NDArray[np.generic]]] = {"PointData": {}, "CellData": {}}
    for function, array in zip(fields, values, strict=True):
        data["CellData" if is_cellwise(function) else "PointData"][function.name()] = array
    data["Points"] = {"points": np.pad(points, [(0, 0), (0, 3 - points.shape[1])])}
    data["Cells"] = {
        "connectivity": cells.ravel(),
        "offsets": cells.shape[1] * np.arange(1, len(cells) + 1),
        "types": np.full(len(cells), _CELL_TYPES[cells.shape[1]], dtype=np.uint8),
    }
    return partial(_write_grid, data, len(points), len(cells))


def _write_grid(
    data: Mapping[str, Mapping[str, NDArray[np.generic]]], points: int, cells: int, file: BinaryIO
) -> None:
    piece = f'<Piece NumberOfPoints="{points}" NumberOfCells="{cells}">'
    file.write(f"{_opening('UnstructuredGrid')}\n{piece}\n".encode())
    for tag, arrays in data.items():
        file.write(f"<{tag}>\n".encode())
        for name, array in arrays.items():
            kind = f"{_NUMBER_TYPES[array.dtype.kind]}{8 * array.itemsize}"
            width = f' NumberOfComponents="{array.shape[1]}"' if array.ndim > 1 else ""
            file.write(f'<DataArray type="{kind}" Name={quoteattr(name)}{width} '.encode())
            file.write(b'format="binary">')
            raw = array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()
            raw = len(raw).to_bytes(8, "little") + raw
            for start in range(0, len(raw), _CHUNK):
                file.write(base64.b64encode(raw[start : start + _CHUNK]))
            file.write(b"</DataArray>\n")
        file.write(f"</{tag}>\n".encode())
    file.write(b"</Piece></UnstructuredGrid></VTKFile>\n")


def _opening(kind: str) -> str:
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64">'
        f"<{kind}>"
    )
