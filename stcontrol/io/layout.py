"""The group /stcontrol of a saved file: plain arrays and JSON. docs/files.md describes it.

All of this runs on one rank. Firedrake's own reader is not used, because it unpickles and evaluates
text from the file.
"""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..mesh.arrays.simplices import Array, Indices, MarkerNames, Simplices
from ..paths import open_hdf5

FORMAT_VERSION = 4
JUMPS = "jumps"  # Those of u and p at the levels. A reader that skips them loses only a start.
VERTEX_FIELDS, CELL_FIELDS = ("state", "adjoint", "target"), ("control", "subgradient")
SETS = "sets"
"""A field on the cells that only a solution with varying bounds has."""
OBSERVED = "observed"
"""One that says where J looks at the target, if that is not everywhere."""
MULTIPLIER = "multiplier"
"""One on the vertices, for bounds on the state."""
READINGS = "points", "times", "values", "component"

_GROUP = "stcontrol"
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_ROWS_IN_A_CHUNK = 2**15


@dataclass(frozen=True)
class Stored:
    """A mesh, fields in the order of its vertices or cells, and all else as JSON values.

    The fields of a control on the wall go with the facets of the `wall`. Actuators have one of the
    `schedules`. The names of both end in the `suffix` of their control.
    """

    mesh: Simplices
    fields: Mapping[str, Array]
    record: dict[str, Any]
    wall: Indices | None = None
    schedules: Mapping[str, Mapping[str, Array]] = field(default_factory=dict)
    sensors: Sequence[Sequence[Any]] = ()  # The `READINGS` of each.

    @property
    def version(self) -> int:
        """The first format that can hold this."""
        is_new = "controls" in self.record or self.sensors or MULTIPLIER in self.fields
        if is_new or (self.wall is not None and self.schedules):
            return 4
        is_plain = self.wall is None and not self.schedules and self.fields["state"].ndim == 1
        return 3 if self.mesh.points.shape[1] > 3 else 1 if is_plain else 2

    def arrays(self) -> dict[str, NDArray[np.generic]]:
        """Return the datasets by their names."""
        mesh, names = self.mesh, vars(self.mesh.names)
        text = json.dumps(self.record | {"marker_names": names}).encode()
        return {
            "record": np.frombuffer(text, dtype=np.uint8),
            "points": mesh.points,
            "cells": mesh.cells,
            **{f"facet_markers/{marker}": rows for marker, rows in mesh.facet_groups.items()},
            **{f"cell_markers/{marker}": rows for marker, rows in mesh.cell_groups.items()},
            **{f"fields/{name}": values for name, values in self.fields.items()},
            **({} if self.wall is None else {"wall": self.wall}),
            **{
                f"schedule{i}/{name}": k
                for i, own in self.schedules.items()
                for name, k in own.items()
            },
            **{
                f"sensors/{i}/{name}": np.atleast_1d(array)
                for i, own in enumerate(self.sensors)
                for name, array in zip(READINGS, own, strict=True)
            },
        }


def suffix(number: int) -> str:
    """Return what follows the names of a control's datasets."""
    return f"_{number}" * bool(number)


def controls_in(record: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the "support" and the "parameters" of each control."""
    return list(record.get("controls", [record]))


def is_on_wall(parameters: dict[str, Any]) -> bool:
    """Return whether the fields of a control with these parameters go with the wall's facets."""
    return parameters.get("control") == "wall" or "on_wall" in parameters


def append(path: Path, stored: Stored) -> None:
    """Add the group to an HDF5 file, or make one. Each dataset gets a checksum."""
    with h5py.File(path, "a", locking=False) as file:  # No other program knows of a draft.
        group = file.create_group(_GROUP)
        group.attrs["format_version"] = stored.version
        for name, array in stored.arrays().items():
            if len(array):
                chunks = min(len(array), _ROWS_IN_A_CHUNK), *array.shape[1:]
                group.create_dataset(name, data=array, chunks=chunks, fletcher32=True)


def read(path: Path) -> Stored:
    """Return what a file holds, or raise an InputError that names it and the cause."""
    try:
        _check_start(path)
        with open_hdf5(path) as file:
            return _read_group(file)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except BlockingIOError:
        raise InputError(f"{path}: the file is locked by a program that has it open") from None
    except (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        if "unable to lock" in str(error).lower():
            raise InputError(
                f"{path}: HDF5 cannot lock it on this file system. Set HDF5_USE_FILE_LOCKING=FALSE"
            ) from None
        if "truncated" in str(error) or os.path.getsize(path) < 100:
            raise InputError(f"{path}: the file is truncated") from None
        raise InputError(f"{path}: the file is damaged: {error}") from None


def _check_start(path: Path) -> None:
    try:
        if path.exists() and not path.is_file():
            raise InputError("cannot read it: it is a folder or a device, not a file")
        with path.open("rb") as file:
            start = file.read(len(_SIGNATURE))
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    if not start:
        raise InputError("the file is empty")
    if not _SIGNATURE.startswith(start):
        raise InputError("it is no solution saved by stcontrol: it is not even an HDF5 file")


def _read_group(file: h5py.File) -> Stored:
    if _GROUP not in file:
        raise InputError("it is an HDF5 file, but no solution saved by stcontrol")
    group = file[_GROUP]
    if (version := int(group.attrs["format_version"])) > FORMAT_VERSION:
        raise InputError(
            f"it has format version {version}, and this stcontrol reads up to {FORMAT_VERSION}. "
            "Upgrade stcontrol."
        )
    record = json.loads(_array(group, "record", "u", (None,)).tobytes())
    points = _array(group, "points", "f", (None, None))
    vertices, axes = points.shape
    if axes not in (2, 3, 4) or not np.isfinite(points).all():
        raise ValueError("its points are no vertices")
    cells = _numbers(group, "cells", (None, axes + 1), vertices)
    groups = [
        {int(m): _numbers(group[kind], m, shape, count) for m in group.get(kind, ())}
        for kind, shape, count in (
            ("facet_markers", (None, axes), vertices),
            ("cell_markers", (None,), len(cells)),
        )
    ]
    parameters = record["parameters"] if isinstance(record.get("parameters"), dict) else {}
    states, controls = (
        (n,) * (n > 1)
        for n in (parameters.get("components", 1), len(parameters.get("controlled", [0])))
    )
    shapes, wall, schedules = dict.fromkeys(VERTEX_FIELDS, (vertices, *states)), None, {}
    for number, own in enumerate(controls_in(record) if parameters else [{"parameters": {}}]):
        end, pieces = suffix(number), cells
        if is_on_wall(own["parameters"]):
            pieces = wall = _numbers(group, "wall", (None, axes), vertices)
        if own["parameters"].get("control") == "actuators":
            times = _array(group, f"schedule{end}/times", "f", (None,))
            shape = len(times) - 1, None, *controls
            tables = {
                k: _array(group[f"schedule{end}"], k, "f", shape) for k in ("amplitudes", SETS)
            }
            schedules[end] = {"times": times, **tables}
        names = (*CELL_FIELDS, SETS) if SETS + end in group["fields"] else CELL_FIELDS
        shapes |= {name + end: (len(pieces), *controls) for name in names}
    if MULTIPLIER in group["fields"]:
        shapes[MULTIPLIER] = shapes["state"]
    if JUMPS in group["fields"]:
        shapes[JUMPS] = vertices, 2 * parameters.get("components", 1)
    if OBSERVED in group["fields"]:
        shapes[OBSERVED] = len(cells), *states
    fields = {name: _array(group["fields"], name, "f", shape) for name, shape in shapes.items()}
    mesh = Simplices(points, cells, groups[0], groups[1], MarkerNames(**record.pop("marker_names")))
    sensors = [_readings(group[f"sensors/{i}"], axes) for i in range(len(group.get("sensors", ())))]
    return Stored(mesh, fields, record, wall, schedules, sensors)


def _readings(group: h5py.Group, axes: int) -> tuple[Array, Array, Array, int]:
    points, times = (
        _array(group, "points", "f", (None, axes - 1)),
        _array(group, "times", "f", (None,)),
    )
    values = _array(group, "values", "f", (len(times), len(points)))
    return points, times, values, int(_array(group, "component", "i", (1,))[0])


def _array(group: h5py.Group, name: str, kind: str, shape: tuple[int | None, ...]) -> Any:
    dataset = group[name]
    fits = all(n in (None, m) for n, m in zip(shape, dataset.shape, strict=True))
    if not fits or dataset.dtype.kind != kind or dataset.nbytes > dataset.file.id.get_filesize():
        raise ValueError(f"{dataset.name} has the wrong shape or type")
    return dataset[()]


def _numbers(group: h5py.Group, name: str, shape: tuple[int | None, ...], count: int) -> Indices:
    numbers = _array(group, name, "i", shape)
    if numbers.min() < 0 or numbers.max() >= count:
        raise ValueError(f"{group[name].name} lists numbers that do not exist")
    return np.asarray(numbers)
