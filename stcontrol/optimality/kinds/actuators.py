"""The force Σ qⱼ(t) sⱼ(x). A piece is one actuator in one interval, and the first rank owns all.

Each cell feels the shapes at its centre, times the mean of their amplitudes over it. So the
intervals need not follow the mesh, and the Function of the control is that force, in DG0.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from ufl import Form
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from ...backend.numbering import cell_subset
from ...backend.versions import coordinate_count
from ...errors import InputError
from ...linear.rows import Sparse, delivered, packed
from ...mesh.capacity import fits
from ...mesh.domain import Domain
from ...mesh.graph import global_numbers
from ...mesh.simplices import Indices
from ...mesh.slabs import columns_of_cells, overlaps, time_levels
from ...problem.controls import Actuators
from ...problem.data import evaluate
from ...problem.sampled import Sampled
from ..measured import Flags
from ..mesh_data import MeshData
from ..unknowns import Array
from .cells import Cells
from .grouping import Grouping
from .pieces import Pieces

_SEVERAL_STEPS = 1.9


class _Interval(NamedTuple):
    """The `cells` that reach into it, their `shares` in it, and their rows of the shapes."""

    cells: Indices
    shares: Array
    rows: Indices


class Amplitudes(Pieces):
    """The pieces are listed interval by interval. `times` are the ends of those.

    `carrier` takes the force to the load. It acts in the cells `within` the control's region.
    """

    def __init__(
        self, actuators: Actuators, data: MeshData, carrier: Cells, within: Flags | None
    ) -> None:
        domain = self.domain = data.domain
        self._carrier, self._data, self.space = carrier, data, carrier.space
        self.times = _interval_ends(actuators.steps, domain)
        self._follows_the_mesh = actuators.steps is None
        self.shape = len(self.times) - 1, len(actuators.shapes)
        self._owned = slice(0 if domain.comm.rank else None)
        self.measures = np.repeat(np.diff(self.times), self.shape[1])[self._owned]
        self._shapes, rows = _shapes(actuators, data)
        self._intervals = [
            _Interval(cells, shares if within is None else shares * within[cells], rows[cells])
            for cells, shares in overlaps(domain, self.times)
        ]
        self.unresolved: list[str] = []
        self._sizes = self._weighed(carrier.measures, np.abs(self._shapes))
        if not self._sizes.any(axis=0).all():
            raise InputError(
                f"Actuators shapes[{self._sizes.any(axis=0).argmin()}] is zero at the centre of "
                f"every cell of this mesh{' within control_region' * (within is not None)}"
            )
        self.force = float(self._sizes.sum())

    def table(self, z: Array) -> Array:
        """Return the values of all pieces on all ranks, with a row for each interval."""
        return np.reshape(self.domain.comm.bcast(np.array(z)), self.shape)

    def schedule(self, z: Array) -> Array | None:
        """Amplitudes that last for several steps load the state even if they alternate."""
        is_short = np.diff(self.times).min() < _SEVERAL_STEPS * self.domain.longest_time_step()
        return self.table(z) if is_short else None

    def load(self, z: Array) -> Array:
        self.write(z, force := np.empty(len(self._carrier.measures)))
        return self._carrier.load(force)

    def means(self, p: Array) -> Array:
        return self.collect(self._carrier.means(p) * self._carrier.measures) / self.measures

    def form(self, z: Expr, v: Expr) -> Form:
        return self._carrier.form(z, v)

    def write(self, z: Array, nodal: Array) -> None:
        nodal[:], shapes = 0, self._shapes
        for (cells, shares, rows), q in zip(self._intervals, self.table(z), strict=True):
            if q.any():
                values = (shapes @ q)[rows] if len(shapes) < 2 * len(rows) else shapes[rows] @ q
                nodal[cells] += shares * values

    def on_cells(self, j: int, q: Array) -> tuple[Array, Array]:
        """Return on each cell the mean of one actuator's amplitudes q, and its shape."""
        means, shape = np.zeros((2, len(self._carrier.measures)))
        for (cells, shares), interval, value in zip(
            overlaps(self.domain, self.times), self._intervals, q, strict=True
        ):
            means[cells] += shares * value
            shape[cells] = self._shapes[interval.rows, j]
        return means, shape

    def collect(self, nodal: Array) -> Array:
        return self._weighed(nodal, self._shapes).ravel()[self._owned]

    def sample(self, name: str, datum: Any) -> Array:
        """That is its mean over the interval, weighted by the modulus of the shape."""
        values = self._data.at_centres(name, datum)
        size = self.domain.largest(values) or 1
        return self._means(values / size).round(13) * size  # So that a Constant stays exact.

    def region(self, name: str, region: Any) -> Flags:
        return self._sizes.ravel()[self._owned] > 0

    def centres(self) -> Array:
        return np.column_stack(list(map(self._means, self.domain.centres().T)))

    def deviations(self, p: Array) -> list[Array]:
        """There are none where the intervals belong to the problem, and not to the mesh."""
        if not self._follows_the_mesh or self.shape[0] < 2:
            return []
        steps = np.diff(self.times)
        slopes = np.gradient(self.table(self.means(p)), self.times[1:] - steps / 2, axis=0)
        return [sign * (slopes * steps[:, None]).ravel()[self._owned] / 12**0.5 for sign in (-1, 1)]

    def shared_out(self, values: Array) -> Array:
        shares = np.zeros(len(self._carrier.measures))
        for (cells, inside, _), row in zip(
            self._intervals, self.table(values / self.measures), strict=True
        ):
            shares[cells] += inside * row.sum() * self.domain.lengths[-1] / self.domain.volume
        return self.domain.cell_load(shares)

    def grouping(self, sparsity: str) -> Grouping:
        intervals, actuators = (k.ravel()[self._owned] for k in np.indices(self.shape))
        if sparsity == "space":
            return Grouping(actuators, np.ones(self.shape[1]))
        return Grouping(intervals, np.diff(self.times))

    def weights(self, gain: Array, along: Array | None, groups: Indices, count: int) -> Sparse:
        """Return F on all ranks, where δz = −F Fᵀ Bᵀδp."""
        each, factor = np.arange(len(gain)), None
        if len(gain):
            parts = [Sparse((np.sqrt(gain / self.measures), (each, each)))]
            if along is not None:
                parts.append(Sparse((along, (each, groups)), shape=(len(gain), count)))
            factor = scipy.sparse.hstack(parts, format="csr")
        return self.domain.comm.bcast(factor)

    @cached_property
    def matrix(self) -> Sparse:
        """The owned rows of B."""
        carrier, numbers, parts = self._carrier, global_numbers(self.domain), []
        for cells, shares, rows in self._intervals:
            loads = (shares * carrier.measures[cells])[:, None] * carrier.shares(cells)
            starts = np.arange(0, loads.size + 1, loads.shape[1], dtype=numbers.dtype)
            by_cell = loads.ravel(), carrier.vertices[cells].ravel(), starts
            vertices, by_cell = packed(Sparse(by_cell, shape=(len(cells), len(numbers))))
            part = scipy.sparse.csc_array(by_cell.T @ self._shapes[rows])
            columns = part.data, vertices[part.indices], part.indptr
            parts.append(scipy.sparse.csc_array(columns, shape=(len(numbers), self.shape[1])))
        whole = scipy.sparse.hstack(parts, format="csc")
        del parts
        whole = whole.tocsr()
        return delivered(whole, numbers, self.domain.owned, self.domain.comm)

    def _weighed(self, values: Array, shapes: Array) -> Array:
        """Return Σ shape · values over the cells of each interval, on all ranks."""
        sums = np.empty(self.shape)
        for (cells, shares, rows), row in zip(self._intervals, sums, strict=True):
            if len(shapes) < 2 * len(rows):
                row[:] = np.bincount(rows, shares * values[cells], len(shapes)) @ shapes
            else:
                row[:] = (shares * values[cells]) @ shapes[rows]
        return np.asarray(self.domain.comm.allreduce(sums))

    def _means(self, values: Array) -> Array:
        sums = self._weighed(values * self._carrier.measures, np.abs(self._shapes))
        return (sums / np.where(self._sizes > 0, self._sizes, 1)).ravel()[self._owned]


def _interval_ends(steps: Any, domain: Domain) -> Array:
    first, last = domain.lower[-1], domain.upper[-1]
    if isinstance(steps, tuple):
        if max(abs(steps[0] - first), abs(steps[-1] - last)) > domain.slack:
            raise InputError(
                f"Actuators steps go from t = {steps[0]:g} to {steps[-1]:g}, and the mesh from "
                f"{first:g} to {last:g}"
            )
        return np.array(steps)
    if steps is None and (levels := time_levels(domain)) is not None:
        return levels
    if steps is None:
        total = domain.comm.allreduce(domain.cell_extents([-1]).sum())
        steps = int((last - first) * domain.dg0.dim() / total + 0.5001)
    return np.linspace(first, last, steps + 1)


def _shapes(actuators: Actuators, data: MeshData) -> tuple[Array, Indices]:
    """Return a table with a column for each shape, and the row of each owned cell in it."""
    domain, named = (
        data.domain,
        {f"Actuators shapes[{j}]": s for j, s in enumerate(actuators.shapes)},
    )
    first, rows = columns_of_cells(domain)
    if any(_may_change(shape, domain) for shape in actuators.shapes):
        first = rows = np.arange(len(rows))
    if not fits(40 * len(named) * domain.comm.allreduce(len(first) + domain.owned), domain.comm):
        raise InputError(f"Actuators: {len(named):,} shapes on this mesh would not fit in memory")
    table, subset = np.empty((len(named), len(first))), cell_subset(domain.mesh, first)
    for (name, shape), values in zip(named.items(), table, strict=True):
        values[:] = data.at_centres(name, shape, (first, subset), x=domain.x)
        values[np.abs(values) < 1e-15 * domain.largest(values)] = 0
    return np.ascontiguousarray(table.T), rows


def _may_change(shape: Any, domain: Domain) -> bool:
    """Return whether a shape holds measured data with an axis for time."""
    if isinstance(shape, Sampled):
        return len(shape.axes) > domain.dimension
    functions = extract_coefficients(evaluate("shape", shape, x=domain.x))
    return any(coordinate_count(k.function_space().mesh()) > domain.dimension for k in functions)
