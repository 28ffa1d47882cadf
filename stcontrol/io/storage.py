"""Save a solution, and load it on any number of MPI ranks."""

import errno
import math
import os
import shutil
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import firedrake as fd
from mpi4py import MPI
from pyadjoint import stop_annotating

from ..backend.numbering import owned_nodes
from ..backend.versions import finished
from ..errors import InputError
from ..mesh.capacity import check_capacity
from ..mesh.domain import Domain
from ..mesh.functions import field
from ..mesh.gather import gather
from ..mesh.scatter import scatter
from ..mesh.simplices import Simplices
from ..mesh.snapshot import anchor, as_computed
from ..paths import PathLike, as_path, checked_output, replacing
from ..progress import Step, building
from ..ranks import checked_comm, collect, deal, on_first_rank, together
from ..results.solution import AdaptiveLevel, Solution
from . import layout
from .layout import CELL_FIELDS, SETS, VERTEX_FIELDS, Stored

_SCALARS = {"objective": float, "converged": bool, "residual": float, "support": float}
# Somewhat above what HDF5's own tables take, and what Firedrake's layout takes for a cell.
_SPARE_BYTES, _FIREDRAKE_BYTES = 2**18, 260


def check_storable(argument: str, domain: Domain) -> None:
    """Raise unless a file can hold this mesh."""
    if not domain.has_plain_coordinates():
        raise InputError(f"{argument}: a solution on a periodic or curved mesh cannot be saved")


def save(solution: Solution, path: PathLike, *, for_firedrake: bool) -> None:
    """See `Solution.save`."""
    domain = Domain.of(as_computed(solution.state).function_space().mesh())
    with together(domain.comm) as same:
        same["for_firedrake"] = bool(for_firedrake)
    check_storable("path", domain)
    target = checked_output("path", path, domain.comm)
    write(solution, gather(domain.mesh), target, for_firedrake=for_firedrake)


def write(
    solution: Solution,
    arrays: Simplices | None,
    target: Path,
    *,
    for_firedrake: bool = False,
    run: dict[str, Any] | None = None,
) -> None:
    """Replace `target` by the solution, with its gathered `arrays`. A checkpoint adds `run`."""
    mesh = solution.state.function_space().mesh()
    comm, functions = mesh.comm, {n: getattr(solution, n) for n in VERTEX_FIELDS + CELL_FIELDS}
    if solution._sets is not None:
        functions[SETS] = solution._sets
    fields = {name: collect(function.dat.data_ro, comm) for name, function in functions.items()}

    def prepare() -> Stored:
        assert arrays is not None
        stored = Stored(arrays, fields, _record(solution) | ({"run": run} if run else {}))
        size = sum(array.nbytes + 2**12 for array in stored.arrays().values())
        extra = _SPARE_BYTES + _FIREDRAKE_BYTES * len(arrays.cells) if for_firedrake else 0
        _check_room(draft, size + min(size, 2**23) + _SPARE_BYTES + extra)
        return stored

    with replacing(target, comm) as draft:
        stored = on_first_rank(comm, prepare)
        if for_firedrake:
            with stop_annotating(), fd.CheckpointFile(str(draft), "w", comm=comm) as file:
                _save_for_firedrake({k: as_computed(f) for k, f in functions.items()}, file)
        on_first_rank(comm, lambda: layout.append(draft, stored) if stored else None)


def _save_for_firedrake(functions: dict[str, fd.Function], file: fd.CheckpointFile) -> None:
    """Save the fields on their mesh. If that has a name, `load_mesh()` finds it without, too."""
    mesh = functions["state"].function_space().mesh()
    for name, function in functions.items():
        file.save_function(function, name=name)
    if mesh.name != fd.DEFAULT_MESH_NAME:
        coordinates = fd.Function(mesh.coordinates.function_space(), name="unnamed_coordinates")
        unnamed = finished(fd.Mesh(coordinates.assign(mesh.coordinates)))
        for name, function in functions.items():
            space = fd.FunctionSpace(unnamed, function.ufl_element())
            file.save_function(fd.Function(space, val=function.dat), name=name)


def load(path: PathLike, *, comm: MPI.Comm = fd.COMM_WORLD, progress: bool = True) -> Solution:
    """Return the solution that `Solution.save` or a checkpoint wrote, on the ranks of `comm`.

    Raises:
        InputError: The file is missing, damaged, foreign or too new. The message says which.
    """
    comm = checked_comm(comm)
    with together(comm) as same:
        same["path"] = source = as_path("path", path)
    return restore(source, *read(source, comm), comm, progress)


def read(path: Path, comm: MPI.Comm) -> tuple[Stored | None, dict[str, Any]]:
    """Return a file's contents on the first rank, and its checked record on all."""
    stored = on_first_rank(comm, lambda: layout.read(path))
    record = comm.bcast(stored and stored.record)
    try:
        attributes(record)
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path}: the file is damaged: its record is wrong at {error}") from None
    return stored, record


def restore(
    path: Path, stored: Stored | None, record: dict[str, Any], comm: MPI.Comm, progress: bool
) -> Solution:
    """Build the mesh and the fields of what `read` gave."""
    cells, corners = comm.bcast(stored and stored.mesh.cells.shape)
    optional = (SETS,) if comm.bcast(stored and SETS in stored.fields) else ()
    check_capacity(str(path), cells, corners - 2, comm)
    with stop_annotating(), building(cells, comm, progress):
        scattered = scatter(stored.mesh if stored else None, comm)
        domain, functions = Domain.of(scattered.mesh), {}
        for names, space, order in (
            (VERTEX_FIELDS, domain.p1, scattered.order),
            (CELL_FIELDS + optional, domain.dg0, scattered.cell_order),
        ):
            for name in names:
                values = deal(stored and stored.fields[name], order, owned_nodes(space), comm)
                functions[name] = anchor(field(space, values, name), domain.snapshot)
    return Solution(_sets=functions.pop(SETS, None), **functions, **attributes(record))


def attributes(record: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a Solution that are no fields."""

    def steps(history: list[dict[str, Any]]) -> tuple[Step, ...]:
        return tuple(replace(Step(**step), sets=tuple(step["sets"])) for step in history)

    levels = (AdaptiveLevel(**k | {"history": steps(k["history"])}) for k in record["levels"])
    return {name: kind(record[name]) for name, kind in _SCALARS.items()} | {
        "tracking_error": float(record.get("tracking_error", math.nan)),
        "scheme": str(record["scheme"]),
        "parameters": record["parameters"] | {"bounds": tuple(record["parameters"]["bounds"])},
        "history": steps(record["history"]),
        "levels": tuple(levels),
    }


def _record(solution: Solution) -> dict[str, Any]:
    return {name: kind(getattr(solution, name)) for name, kind in _SCALARS.items()} | {
        "tracking_error": solution.tracking_error,
        "scheme": solution.scheme,
        "parameters": solution.parameters,
        "history": list(map(asdict, solution.history)),
        "levels": list(map(asdict, solution.levels)),
    }


def _check_room(draft: Path, size: int) -> None:
    """Raise unless a file of this size fits. HDF5 can hang or crash once a write has failed."""
    if shutil.disk_usage(draft.parent).free < size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    with draft.open("wb") as file:
        file.truncate(size)  # This meets a limit on the size of files.
    draft.unlink()
