"""From a path to a checked mesh."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path

import firedrake as fd
from mpi4py import MPI

from ...errors import InputError
from ...progress import building
from ..capacity import check_capacity
from ..scatter import on_first_rank, scatter
from ..simplices import Simplices
from .by_meshio import read_by_meshio
from .contents import Contents, simplices_of
from .gmsh import read_gmsh
from .soundness import check_cells, check_end_faces

_FORMATS = {".msh": "gmsh", ".msh2": "gmsh", ".msh4": "gmsh", ".vtu": "vtu", ".xdmf": "xdmf"}
_FORMATS[".xmf"] = "xdmf"


def read_mesh(path: str | os.PathLike[str], *, progress: bool = True) -> fd.MeshGeometry:
    """Return the mesh of Q in a Gmsh (2.2 or 4.1), VTU or XDMF file. Time is the last coordinate.

    Physical groups become markers, which `Problem.boundary` takes by number or by name. With
    `progress` a large mesh is announced.

    Raises:
        InputError: The file is no such mesh. The message names it and the cause.
    """
    comm = fd.COMM_WORLD
    mesh = read_simplices(path, comm, has_time=True)
    cells, corners = comm.bcast(mesh and mesh.cells.shape)
    check_capacity(os.fspath(path), cells, corners - 2, comm)
    with building(cells, comm, progress):
        return scatter(mesh, comm).mesh


def read_simplices(path: object, comm: MPI.Comm, *, has_time: bool) -> Simplices | None:
    """Return the file's mesh on the first rank, which also warns. Errors reach all ranks."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path={path!r}: expected the name of a mesh file")
    name, remarks = os.fsdecode(path), list[str]()

    def read() -> Simplices:
        try:
            mesh = simplices_of(_contents(Path(name), remarks.append), remarks.append)
            if has_time and mesh.points.shape[1] == 1:
                raise InputError(
                    "it holds lines and no triangles or tetrahedra. If they are a mesh of Ω, pass "
                    "the file to cylinder_mesh."
                )
            surface = check_cells(mesh, remarks.append)
            if has_time:
                check_end_faces(mesh, surface)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        return mesh

    mesh = on_first_rank(comm, read)
    for remark in comm.bcast(remarks):  # All ranks warn, since a warning may be set to raise.
        warnings.warn(f"{name}: {remark}", stacklevel=3)
    return mesh


def _contents(path: Path, warn: Callable[[str], None]) -> Contents:
    format_name = _FORMATS.get(path.suffix.lower())
    try:
        if path.exists() and not path.is_file():
            raise InputError("it is a folder or a device, not a file")
        with path.open("rb") as file:
            data = file.read(-1 if format_name == "gmsh" else 4096)
    except (OSError, InputError) as error:
        raise InputError(f"cannot read it: {getattr(error, 'strerror', error)}") from None
    if not data or data.isspace():
        raise InputError("the file is empty")
    if format_name is None:
        raise InputError(f"the suffix {path.suffix!r} is none of .msh, .vtu and .xdmf")
    return read_gmsh(data) if format_name == "gmsh" else read_by_meshio(path, format_name, warn)
