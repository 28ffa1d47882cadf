"""Find the simplices that hold some points, in any dimension. They may also be a wall's facets."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...backend import native
from ...ranks import large
from .simplices import Array, Indices, Simplices

OVERHANG = 0.3
"""Two polygons of one curved wall differ, so a point may lie this share of a simplex beside it."""
_INSIDE = 1e-9
# How far a simplex reaches out in each search for the points that are still lost.
_MARGINS, _FURTHER = (_INSIDE, OVERHANG), (4.0, 1e30)


class Located(NamedTuple):
    """For each point its simplex, the `weights` of the corners, and how far `outside` it lies.

    That distance is in sizes of the simplex. One that holds no point is the one it is nearest to.
    """

    simplices: Any
    weights: Array
    outside: Array


def located(mesh: Simplices, points: Array) -> Located:
    """Return the cells of a mesh."""
    sweep = _Sweep(mesh.points, mesh.cells, mesh.points.shape[1], MPI.COMM_SELF)
    best = _nowhere(len(points), mesh.cells.shape[1], np.empty(0, dtype=int))
    for margin in (*_MARGINS, *_FURTHER):
        lost = np.flatnonzero(best.outside > (_INSIDE if margin in _MARGINS else 1e30))
        _improve(best, lost, sweep.locate(points[lost], margin))
    return best


def located_among_ranks(
    vertices: Array, simplices: Indices, label: Callable[[Any], Any], points: Array, comm: MPI.Comm
) -> Located:
    """Return the `label` of simplices that any rank may hold. Each rank has its own points.

    One that lies far outside is infinitely so. Facets need coordinates of a like size.
    """
    sweep = _Sweep(vertices, simplices, vertices.shape[1], comm)
    best = _nowhere(len(points), simplices.shape[1], label(slice(0)))

    def answer(asked: Array, margin: float) -> Located:
        found = sweep.locate(asked, margin)
        return found._replace(simplices=label(found.simplices))

    for margin in _MARGINS:
        for rows, found in sweep.ask(points, best.outside > _INSIDE, margin, answer):
            _improve(best, rows, found)
    return best


def means_in_time(
    vertices: Array,
    simplices: Indices,
    values: Array,
    places: Array,
    span: tuple[float, float],
    comm: MPI.Comm,
) -> Array:
    """Return at each place the exact mean in time of a row of `values` for each simplex.

    They count as zero while a place lies outside the cells. Facets must stand upright. The mean is
    NaN at a place that lies near none.
    """
    sweep, values = _Sweep(vertices, simplices, places.shape[1], comm), np.ascontiguousarray(values)
    sums = np.zeros((len(places), 1 + values.shape[1]))
    for margin in _MARGINS:
        integrate = lambda asked, reach: sweep.integrate(asked, reach, span, values)  # noqa: E731
        for rows, found in sweep.ask(places, sums[:, 0] == 0, margin, integrate):
            sums[rows] += found
    times = np.where(sums[:, :1] > 0, sums[:, :1], np.nan)  # A line between cells counts twice.
    return np.asarray(sums[:, 1:] / np.maximum(times, span[1] - span[0]))


class _Sweep:
    """Simplices, and the C that visits them with points of so many `known` coordinates."""

    def __init__(self, vertices: Array, simplices: Indices, known: int, comm: MPI.Comm) -> None:
        self._vertices, self._comm = np.ascontiguousarray(vertices), comm
        self._simplices = np.ascontiguousarray(simplices, dtype=PETSc.IntType)
        sizes = {"AXES": vertices.shape[1], "CORNERS": simplices.shape[1], "KNOWN": known}
        self._library = native.Library(Path(__file__).with_suffix(".c"), comm, **sizes)

    def locate(self, points: Array, margin: float) -> Located:
        best = _nowhere(len(points), self._simplices.shape[1], np.empty(0, dtype=np.int64))
        self._call("locate", points, margin, *best)
        return best

    def integrate(self, places: Array, margin: float, span: Any, values: Array) -> Array:
        sums = np.zeros((len(places), 1 + values.shape[1]))
        self._call("integrate", places, margin, *map(float, span), values.shape[1], values, sums)
        return sums

    def ask(self, points: Array, wanted: Any, margin: float, answer: Callable[..., Any]) -> Any:
        """Send the wanted points to the ranks that come near. Return their rows and answers."""
        own, comm = self._vertices[: None if len(self._simplices) else 0], large(self._comm)
        lower, upper = own.min(axis=0, initial=np.inf), own.max(axis=0, initial=-np.inf)
        extents = np.maximum(upper - lower, 0)
        reach = margin * (extents if self._simplices.shape[1] > len(extents) else extents.max())
        boxes = comm.allgather([k[: points.shape[1]] for k in (lower - reach, upper + reach)])
        sent = [np.flatnonzero(wanted & np.all((a <= points) & (points <= b), 1)) for a, b in boxes]
        asked = comm.alltoall([points[rows] for rows in sent])
        found, ends = answer(np.concatenate(asked), margin), np.cumsum([0, *map(len, asked)])
        parts = [slice(*ends[rank : rank + 2]) for rank in range(comm.size)]
        if isinstance(found, Located):
            answers = [Located(*(array[part] for array in found)) for part in parts]
            return zip(sent, comm.alltoall(answers), strict=True)
        return zip(sent, comm.alltoall([found[part] for part in parts]), strict=True)

    def _call(self, name: str, points: Array, margin: float, *result: Any) -> None:
        numbered = np.ascontiguousarray(np.column_stack([points, np.arange(len(points))]), float)
        counts, axes = (len(self._simplices), len(points)), np.empty(len(points), dtype=np.int8)
        data = native.record(*counts, self._simplices, self._vertices, numbered, axes, margin)
        self._library.call(name, data, native.record(*result))


def _nowhere(count: int, corners: int, labels: Any) -> Located:
    simplices = np.zeros((count, *labels.shape[1:]), dtype=labels.dtype)
    return Located(simplices, np.zeros((count, corners)), np.full(count, np.inf))


def _improve(best: Located, rows: Any, found: Located) -> None:
    is_better = found.outside < best.outside[rows]
    for old, new in zip(best, found, strict=True):
        old[rows[is_better]] = new[is_better]
