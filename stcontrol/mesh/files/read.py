"""From a path to a checked mesh."""

import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ...errors import InputError
from ...progress import building
from ...ranks import checked_comm, together, warn
from ..arrays.simplices import Indices, Simplices, row_order, single_slack
from ..capacity import check_capacity
from ..parallel.scatter import scatter
from . import by_meshio
from .abaqus import read_abaqus
from .contents import Contents, simplices_of, with_facets, without_shells, without_signs
from .dolfin import read_dolfin
from .exodus import read_exodus
from .gmsh import read_gmsh
from .med import read_med
from .netgen import read_netgen
from .pieces import facets_for
from .soundness import check_cells, check_end_faces
from .vtu import read_vtu
from .xdmf import read_xdmf

_GMSH = (".msh", ".msh2", ".msh22", ".msh4", ".msh41")
_READERS = {
    **dict.fromkeys((".vtu", ".pvtu", ".pvd"), read_vtu),
    **dict.fromkeys((".xdmf", ".xmf"), read_xdmf),
    **dict.fromkeys((".xml", ".xml.gz"), read_dolfin),
    **dict.fromkeys((".vol", ".vol.gz"), read_netgen),
    ".inp": read_abaqus,
    ".med": read_med,
    **dict.fromkeys((".e", ".exo", ".ex2", ".g", ".gen"), read_exodus),
}


def read_mesh(
    path: str | os.PathLike[str],
    *,
    facets: str | os.PathLike[str] | None = None,
    name: str | None = None,
    comm: MPI.Comm = fd.COMM_WORLD,
    progress: bool = True,
) -> fd.MeshGeometry:
    """Return the mesh of Q in a file of Gmsh, VTK, Abaqus or others. Time is the last coordinate.

    Physical groups become markers, which `Problem.boundary` takes by number or by name.

    Args:
        facets: A second file, whose wall markers replace those of the first.
        name: That of the mesh, in a .med file that holds several.
        comm: The ranks that share the mesh.
        progress: Whether to announce a large mesh.

    Raises:
        InputError: The file is no such mesh. The message names it and the cause.
    """
    comm = checked_comm(comm)
    mesh = read_simplices(path, comm, has_time=True, facets=facets, name=name)
    cells, corners = comm.bcast(mesh and mesh.cells.shape)
    check_capacity(os.fspath(path), cells, corners - 2, comm)
    with building(cells, comm, progress):
        return scatter(mesh, comm).mesh


def read_simplices(
    path: object, comm: MPI.Comm, *, has_time: bool, facets: object = None, name: str | None = None
) -> Simplices | None:
    """Return the file's mesh on the first rank. Errors and warnings reach all ranks.

    The others need not see the file. But one that names another, and sees it, must find the same.
    """
    with together(comm) as same:
        same["name"] = name
        names = [_name("path", path)] + ([] if facets is None else [_name("facets", facets)])
    is_other = names != comm.bcast(names) and all(map(os.path.exists, names))
    remarks: list[str] = []
    with together(comm):
        mesh = (
            _read(names, name, remarks, has_time=has_time) if comm.rank == 0 or is_other else None
        )
    if any(comm.allgather(is_other)):
        own = mesh and _digest(mesh)
        first = comm.bcast((own, names))
        with together(comm) as same:
            same["path"] = first[1] if own in (None, first[0]) else names
    for remark in comm.bcast(list(dict.fromkeys(remarks))):
        warn(comm, remark, UserWarning)
    return mesh if comm.rank == 0 else None


def _name(argument: str, path: object) -> str:
    if not isinstance(path, str | os.PathLike):
        hint = ". A second file goes in facets=" * isinstance(path, list | tuple)
        raise InputError(f"{argument}={path!r}: expected the name of a mesh file{hint}")
    return os.fsdecode(path)


def _digest(mesh: Simplices) -> str:
    groups = [*mesh.facet_groups.items(), *mesh.cell_groups.items()]
    arrays = [mesh.points, mesh.cells, *(np.append(*group) for group in groups)]
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()


def _read(names: list[str], chosen: str | None, remarks: list[str], *, has_time: bool) -> Simplices:
    with _about(names[0], remarks) as remark:
        mesh = simplices_of(_contents(Path(names[0]), remark, chosen), remark)
        if has_time and mesh.points.shape[1] == 1:
            raise InputError(
                "it holds lines and no triangles or tetrahedra. If they are a mesh of Ω, pass "
                "the file to cylinder_mesh."
            )
        mesh = _with_level_ends(mesh) if has_time else mesh
        surface = check_cells(mesh, remark)
        if has_time:
            check_end_faces(mesh, surface)
    for name in names[1:]:
        with _about(name, remarks) as remark:
            walls = _contents(Path(name), remark)
            mesh = with_facets(mesh, *facets_for(mesh, walls), walls.names, remark)
            if not mesh.facet_groups:
                raise InputError(f"none of its facets is one of the mesh in {names[0]}")
    return _without_filling(mesh, surface)


@contextmanager
def _about(name: str, remarks: list[str]) -> Iterator[Callable[[str], None]]:
    """Lend a way to warn, and put the file's name before each warning and error."""
    try:
        yield lambda remark: remarks.append(f"{name}: {remark}")
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _with_level_ends(mesh: Simplices) -> Simplices:
    """Let times that single precision alone parts from the first or the last be that."""
    points = mesh.points.copy()
    if np.array_equal(points.astype(np.float32), points):
        ends = (times := points[:, -1]).min(), times.max()
        for end in ends:
            times[np.abs(times - end) <= single_slack(*ends)] = end
    return replace(mesh, points=points)


def _without_filling(mesh: Simplices, surface: Indices) -> Simplices:
    """FEniCS lists every facet, with 0 for the unmarked. Then keep that on the surface alone."""
    groups = dict(mesh.facet_groups)
    if 0 in groups and 2 * sum(map(len, groups.values())) >= mesh.cells.size + len(surface):
        both = np.concatenate([groups[0], surface])
        both = both[row_order(both)]
        groups[0] = both[1:][np.all(both[1:] == both[:-1], axis=1)]
    return replace(mesh, facet_groups={m: facets for m, facets in groups.items() if len(facets)})


def _contents(path: Path, warn: Callable[[str], None], name: str | None = None) -> Contents:
    try:
        if path.exists() and not path.is_file():
            raise InputError("cannot read it: it is a folder or a device, not a file")
        with path.open("rb") as file:
            start = file.read(4096)
        if not start or (start.isspace() and len(start) < 4096):
            raise InputError("the file is empty")
        if name is not None and path.suffix.lower() != ".med":
            raise InputError(
                f"name={name!r} has no meaning for it: only a .med file names its meshes"
            )
        found = _by_format(path, start, warn) if name is None else read_med(path, warn, name)
        return without_signs(without_shells(found, warn), warn)
    except InputError:
        raise
    except BlockingIOError:
        raise InputError("cannot read it: it is locked by a program that has it open") from None
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror or error}") from None
    except MemoryError:
        raise InputError("it needs more memory than there is, or has a wrong count") from None
    except Exception as error:  # An attribute, an array or a part of one is missing.
        raise InputError(f"it breaks the rules of its format: {error!r}") from error


def _by_format(path: Path, start: bytes, warn: Callable[[str], None]) -> Contents:
    name = path.name.lower()
    if name.endswith(_GMSH):
        if start.lstrip().startswith(b"("):
            return by_meshio.read_by_meshio(path, "ansys", warn)
        return read_gmsh(path.read_bytes(), path.stem)
    for suffix, read in _READERS.items():
        if name.endswith(suffix):
            return read(path, warn)
    formats = by_meshio.formats()
    for suffix, format_name in formats.items():
        if name.endswith(suffix):
            return by_meshio.read_by_meshio(path, format_name, warn)
    known = " ".join(sorted({*_GMSH, *_READERS, *formats}))
    raise InputError(f"the suffix {path.suffix!r} is none of {known}")
