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

from ..backend.lean import has_pentatopes
from ..backend.numbering import owned_nodes
from ..backend.versions import finished
from ..errors import InputError
from ..mesh.arrays.simplices import Simplices
from ..mesh.capacity import check_capacity
from ..mesh.domain import Domain
from ..mesh.functions import field, is_facetwise, with_components
from ..mesh.parallel.gather import gather
from ..mesh.parallel.scatter import scatter
from ..mesh.snapshot import anchor, as_computed
from ..paths import PathLike, as_path, checked_output, replacing
from ..progress import Step, building
from ..ranks import checked_comm, collect, deal, on_first_rank, together
from ..results.fields import domain_of
from ..results.sets import ZERO_SET
from ..results.solution import AdaptiveLevel, OneControl, Readings, Schedule, Solution, as_a_whole
from . import layout
from .layout import CELL_FIELDS, JUMPS, MULTIPLIER, OBSERVED, SETS, VERTEX_FIELDS, Stored
from .wall_fields import put_on_wall, wall_rows, wall_values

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
    has_layout = not has_pentatopes(domain.mesh)  # CheckpointFile has none for those.
    write(solution, gather(domain.mesh), target, for_firedrake=for_firedrake and has_layout)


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
    comm, functions = mesh.comm, {name: getattr(solution, name) for name in VERTEX_FIELDS}
    if solution.multiplier is not None:
        functions[MULTIPLIER] = solution.multiplier
    schedules: dict[str, Any] = {}
    for number, own in enumerate(solution.controls):
        end, given = layout.suffix(number), (own.control, own.subgradient, own._sets)
        pairs = zip((*CELL_FIELDS, SETS), given, strict=True)
        functions |= {name + end: k for name, k in pairs if k is not None}
        schedules |= {end: vars(own._schedule)} if own._schedule else {}
    domain, on_wall = domain_of(solution.state), any(map(is_facetwise, functions.values()))
    fields: dict[str, Any] = {
        name: wall_values(domain, k) if is_facetwise(k) else collect(k.dat.data_ro, comm)
        for name, k in functions.items()
    }
    if solution._observed is not None:
        fields[OBSERVED] = collect(solution._observed.dat.data_ro, comm)
    if solution._jumps is not None:
        fields[JUMPS] = collect(solution._jumps.dat.data_ro, comm)
    more = wall_rows(domain) if on_wall else None, schedules, solution._sensors

    def prepare() -> Stored:
        assert arrays is not None
        stored = Stored(arrays, fields, _record(solution) | ({"run": run} if run else {}), *more)
        width = solution.parameters.get("components", 1)
        size = sum(array.nbytes + 2**12 for array in stored.arrays().values())
        extra = for_firedrake * (
            _SPARE_BYTES + _FIREDRAKE_BYTES * width * len(solution.controls) * len(arrays.cells)
        )
        _check_room(draft, size + min(size, 2**23) + _SPARE_BYTES + extra)
        return stored

    with replacing(target, comm) as draft:
        stored = on_first_rank(comm, prepare)
        if for_firedrake:
            with stop_annotating(), fd.CheckpointFile(str(draft), "w", comm=comm) as file:
                known = {k: as_computed(f) for k, f in functions.items() if not is_facetwise(f)}
                _save_for_firedrake(known, file)  # It has no layout for fields on facets.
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
        for own in layout.controls_in(record):
            float(own["support"]), _parameters(own)
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path}: the file is damaged: its record is wrong at {error}") from None
    return stored, record


def restore(
    path: Path, stored: Stored | None, record: dict[str, Any], comm: MPI.Comm, progress: bool
) -> Solution:
    """Build the mesh and the fields of what `read` gave."""
    cells, corners = comm.bcast(stored and stored.mesh.cells.shape)
    names, schedules, sensors = comm.bcast(
        stored and (list(stored.fields), stored.schedules, stored.sensors)
    )
    check_capacity(str(path), cells, corners - 2, comm)
    with stop_annotating(), building(cells, comm, progress):
        scattered = scatter(stored.mesh if stored else None, comm)
        domain, functions, parameters = Domain.of(scattered.mesh), {}, record["parameters"]
        states, on_wall, each = parameters.get("components", 1), {}, layout.controls_in(record)
        spaces = dict.fromkeys(
            nodal := (*VERTEX_FIELDS, MULTIPLIER, JUMPS), (domain.p1, states)
        ) | {
            OBSERVED: (domain.dg0, states),
            JUMPS: (domain.p1, 2 * states),
        }
        for number, own in enumerate(each):
            pieces = domain.trace if layout.is_on_wall(own["parameters"]) else domain.dg0
            width, end = len(parameters.get("controlled", [0])), layout.suffix(number)
            spaces |= {name + end: (pieces, width) for name in (*CELL_FIELDS, SETS)}
        for name in names:
            space, label = with_components(*spaces[name]), name.partition("_")[0]
            function = anchor(field(space, ZERO_SET * (label == SETS), label), domain.snapshot)
            functions[name] = function
            if is_facetwise(function):
                on_wall[name] = function
                continue
            order = scattered.order if name in nodal else scattered.cell_order
            function.dat.data[:] = deal(
                stored and stored.fields[name], order, owned_nodes(space), comm
            )
        if on_wall:
            try:
                put_on_wall(on_wall, stored, scattered.order)
            except ValueError as error:
                raise InputError(f"{path}: the file is damaged: {error}") from None
    others, controls = attributes(record), []
    for number, own in enumerate(each):
        end = layout.suffix(number)
        fields = [functions.pop(name + end, None) for name in (*CELL_FIELDS, SETS)]
        schedule = Schedule(**schedules[end]) if end in schedules else None
        controls.append(OneControl._make([*fields, schedule, own["support"], _parameters(own)]))
    others |= as_a_whole(controls, others["parameters"])
    others["_sensors"] = tuple(map(Readings._make, sensors))
    others |= {f"_{name}": functions.pop(name, None) for name in (OBSERVED, JUMPS)}
    return Solution(**functions, **others)


def attributes(record: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a Solution that are no fields."""

    def steps(history: list[dict[str, Any]]) -> tuple[Step, ...]:
        return tuple(replace(Step(**step), sets=tuple(step["sets"])) for step in history)

    levels = (AdaptiveLevel(**k | {"history": steps(k["history"])}) for k in record["levels"])
    return {name: kind(record[name]) for name, kind in _SCALARS.items()} | {
        "tracking_error": float(record.get("tracking_error", math.nan)),
        "terms": {str(name): float(k) for name, k in dict(record.get("terms", {})).items()},
        "scheme": str(record["scheme"]),
        "parameters": _parameters(record),
        "history": steps(record["history"]),
        "levels": tuple(levels),
    }


def _parameters(record: dict[str, Any]) -> dict[str, Any]:
    return dict(record["parameters"], bounds=tuple(record["parameters"]["bounds"]))


def _record(solution: Solution) -> dict[str, Any]:
    several = [{"support": k.support, "parameters": k.parameters} for k in solution._several]
    return {name: kind(getattr(solution, name)) for name, kind in _SCALARS.items()} | {
        **({"controls": several} if several else {}),
        "tracking_error": solution.tracking_error,
        "terms": solution.terms,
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
