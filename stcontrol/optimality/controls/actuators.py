"""The force Σ qⱼ(t) sⱼ(x). A piece is one actuator in one interval, and the first rank owns all.

Each cell, or each facet of a wall, feels the means of the shapes over it, times those of their
amplitudes. So neither the shapes nor the intervals need follow the mesh. The Function of the
control is that force.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ...errors import InputError
from ...mesh.arrays.simplices import Indices
from ...mesh.capacity import usable_memory
from ...mesh.domain import Domain
from ...mesh.parallel.graph import global_numbers
from ...mesh.parallel.rows import Sparse, delivered, packed
from ...mesh.slabs import overlaps, step_ends, time_levels
from ...problem.controls import Actuators
from ...problem.data import Kind
from ..component import Component
from ..lumping import depends_on_time
from ..measured import Flags
from ..mesh_data import MeshData
from ..probe import Probe
from ..unknowns import Array
from .grouping import Grouping
from .operator import LocalOperator, Shares, SpreadOperator

_SEVERAL_STEPS = 1.9
# An actuator stands where its shape has this share of its peak. Its tails may reach other ones.
_CORE = 0.9
# Far more intervals than steps cannot be told apart by the state, and each costs a pass in Python.
_FEW_INTERVALS, _MOST_INTERVALS_A_STEP = 10_000, 100


class _Interval(NamedTuple):
    """The `cells` that reach into it, their `shares` in it, and their rows of the shapes."""

    cells: Indices
    shares: Array
    rows: Indices


class Amplitudes(SpreadOperator):
    """The pieces are listed interval by interval. `times` are the ends of those.

    They act within the control's region.
    """

    times: Array

    def __init__(self, actuators: Actuators, component: Component, carrier: LocalOperator) -> None:
        data = component.datum
        within = None if carrier.within is None else carrier.region()
        domain = self.domain = data.domain
        self.carrier, self._data, self.space = carrier, data, carrier.space
        levels = None if isinstance(actuators.steps, int) else time_levels(domain)
        self.times = interval_ends(actuators.steps, domain, levels)
        self._follows_the_mesh = actuators.steps is None
        self.shape = len(self.times) - 1, len(actuators.shapes)
        self._owned = slice(0 if domain.comm.rank else None)
        self.measures = np.repeat(np.diff(self.times), self.shape[1])[self._owned]
        self._shapes, rows = _shapes(actuators, data, carrier)
        self._intervals = [
            _Interval(cells, shares if within is None else shares * within[cells], rows[cells])
            for cells, shares in overlaps(domain, self.times, carrier.loaded)
        ]
        self._sizes = self._weighed(carrier.measures, np.abs(self._shapes))
        if not self._sizes.any(axis=0).all():
            raise InputError(
                f"Actuators shapes[{self._sizes.any(axis=0).argmin()}] is zero in "
                f"every {'facet of its wall' if actuators.walls else 'cell of this mesh'}"
                f"{' within control_region' * (within is not None)}"
            )
        self._extent = domain.comm.allreduce(carrier.measures.sum())
        self.force = float(self._sizes.sum()) * (carrier.force / self._extent)

    def schedule(self, z: Array) -> Array | None:
        """Amplitudes that last for several steps load the state even if they alternate."""
        is_short = np.diff(self.times).min() < _SEVERAL_STEPS * self.domain.longest_time_step()
        return self.table(z) if is_short else None

    def restated(self, control: Any) -> Any:
        return replace(control, steps=self.times)

    def gathered(self, values: Array) -> Array:
        integrals = self._weighed(values * self.carrier.measures, self._shapes)
        return integrals.ravel()[self._owned] / self.measures

    def spread(self, z: Array) -> Array:
        force, shapes = np.zeros(len(self.carrier.measures)), self._shapes
        for (cells, shares, rows), q in zip(self._intervals, self.table(z), strict=True):
            if q.any():
                values = (shapes @ q)[rows] if len(shapes) < 2 * len(rows) else shapes[rows] @ q
                force[cells] += shares * values
        return force

    def on_cells(self, j: int, q: Array) -> tuple[Array, Array]:
        """Return on each cell the mean of one actuator's amplitudes q, and its shape."""
        means, shape = np.zeros((2, len(self.carrier.measures)))
        for (cells, shares), interval, value in zip(
            overlaps(self.domain, self.times, self.carrier.loaded),
            self._intervals,
            q,
            strict=True,
        ):
            means[cells] += shares * value
            shape[cells] = self._shapes[interval.rows, j]
        return means, shape

    def sample(self, name: str, datum: Any, kind: Kind = "scalar") -> Array:
        """That is its mean over the interval, weighted by the modulus of the shape.

        A datum that jumps in space has a value for each actuator, so only the shape's core counts.
        """
        values = self.carrier.sample(name, datum, kind)
        means = self._means(values, np.abs(self._shapes))
        if self._data.knows_cores and Probe(datum, self.domain, kind).jumps_in_space:
            cores = self._cores()  # A region that moves may leave an interval with the tails alone.
            has_core = self._weighed(self.carrier.measures, cores).ravel() > 0
            means = np.where(has_core, self._means(values, cores), means)
        return _without_round_off(means, values, self.domain)[self._owned]

    def region(self) -> Flags:
        return self._sizes.ravel()[self._owned] > 0

    def centres(self) -> Array:
        weights = np.abs(self._shapes)
        return np.column_stack(
            [self._means(k, weights)[self._owned] for k in self.carrier.centres().T]
        )

    def deviations(self, p: Array, h: Array | None = None) -> list[Array]:
        """There are none where the intervals belong to the problem, and not to the mesh."""
        if not self._follows_the_mesh or self.shape[0] < 2:
            return []
        steps = np.diff(self.times)
        slopes = np.gradient(self.table(self.means(p)), self.times[1:] - steps / 2, axis=0)
        return [sign * (slopes * steps[:, None]).ravel()[self._owned] / 12**0.5 for sign in (-1, 1)]

    def shared_out(self, values: Array) -> Array:
        shares = np.zeros(len(self.carrier.measures))
        for (cells, inside, _), row in zip(
            self._intervals, self.table(values / self.measures), strict=True
        ):
            shares[cells] += inside * row.sum() * self.domain.lengths[-1] / self._extent
        return self.carrier.shared_out(shares * self.carrier.measures)

    def grouping(self, sparsity: str) -> Grouping:
        intervals, actuators = (k.ravel()[self._owned] for k in np.indices(self.shape))
        if sparsity == "space":
            return Grouping(actuators, np.ones(self.shape[1]))
        return Grouping(intervals, np.diff(self.times))

    def loads(self, shares: Shares) -> Sparse:
        carrier, numbers, parts = self.carrier, global_numbers(self.domain), []
        for cells, inside, rows in self._intervals:
            loads = (inside * carrier.measures[cells])[:, None] * shares(cells)
            starts = np.arange(0, loads.size + 1, loads.shape[1], dtype=numbers.dtype)
            by_cell = loads.ravel(), carrier.loaded[cells].ravel(), starts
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

    def _means(self, values: Array, weights: Array) -> Array:
        """Return the weighted means of the finite values on all ranks, or else the infinite one."""
        measures, is_finite = self.carrier.measures, np.isfinite(values)
        sums = self._weighed(np.where(is_finite, values, 0) * measures, weights)
        sizes = self._weighed(is_finite * measures, weights)
        means = sums / np.where(sizes > 0, sizes, 1)
        if self.domain.anywhere(~is_finite):
            signs = self._weighed(np.where(is_finite, 0, np.sign(values)), weights)
            means = np.where((sizes == 0) & (signs != 0), np.copysign(np.inf, signs), means)
        return means.ravel()

    def _cores(self) -> Array:
        """Return the moduli of the shapes near their peaks in the region, and zero elsewhere."""
        is_used = np.zeros(len(self._shapes), dtype=bool)
        for _, shares, rows in self._intervals:
            is_used[rows[shares > 0]] = True
        sizes = np.abs(self._shapes) * is_used[:, None]
        peaks = np.max(self.domain.comm.allgather(sizes.max(axis=0, initial=0)), axis=0)
        return np.where(sizes >= _CORE * peaks, sizes, 0)


def interval_ends(steps: Any, domain: Domain, levels: Array | None) -> Array:
    """Return those that an Actuators' `steps` mean, on a mesh that may have levels of time."""
    if steps is None:
        return step_ends(domain) if levels is None else levels
    first, last = domain.lower[-1], domain.upper[-1]
    count = len(steps) - 1 if isinstance(steps, tuple) else steps
    if count > _FEW_INTERVALS and count > _MOST_INTERVALS_A_STEP * (
        own := len(step_ends(domain)) - 1
    ):
        raise InputError(
            f"Actuators steps: {count:,} intervals are far more than the {own} time steps of this "
            "mesh can tell apart"
        )
    if isinstance(steps, tuple):
        if max(abs(steps[0] - first), abs(steps[-1] - last)) > domain.leeway:
            raise InputError(
                f"Actuators steps go from t = {steps[0]:.9g} to {steps[-1]:.9g}, and the mesh from "
                f"{first:.9g} to {last:.9g}"
            )
        return _snapped(np.array([first, *steps[1:-1], last]), domain, levels)
    return np.linspace(first, last, steps + 1)


def _snapped(ends: Array, domain: Domain, levels: Array | None) -> Array:
    """Move the ends onto the mesh's levels of time, where single precision alone parts them."""
    if levels is None:
        return ends
    nearest = _nearest(levels, ends)
    gaps = np.abs(nearest - ends)
    is_near = gaps <= min(domain.leeway, np.diff(ends).min() / 4)
    return np.where(is_near & (gaps > domain.slack), nearest, ends)


def _nearest(known: Array, wanted: Array) -> Array:
    """Return for each wanted number the nearest of some rising ones."""
    return known[np.searchsorted(known[1:] / 2 + known[:-1] / 2, wanted)]


def _without_round_off(means: Array, values: Array, domain: Domain) -> Array:
    """Let a mean of equal values be exactly that value."""
    known, result = np.unique(values[np.isfinite(values)]), means.copy()
    for nearest in domain.comm.allgather(_nearest(known, means) if len(known) else np.nan):
        result = np.where(np.isclose(nearest, means, rtol=1e-12, atol=0), nearest, result)
    return result


def _shapes(actuators: Actuators, data: MeshData, carrier: LocalOperator) -> tuple[Array, Indices]:
    """Return a table with a column for each shape, and each owned cell's row in it."""
    domain, shapes = data.domain, actuators.shapes
    is_steady = all(Probe(shape, domain, x=domain.x).is_steady for shape in shapes)
    if carrier.within is not None and carrier.within.indicator is not None:
        is_steady = is_steady and not depends_on_time(carrier.within.indicator)
    first, rows = classes = carrier.supports.alike(is_steady=is_steady)
    needed = 40 * len(shapes) * domain.comm.allreduce(len(first) + domain.owned)
    if needed >= usable_memory(domain.comm):
        raise InputError(f"Actuators: {len(shapes):,} shapes on this mesh would not fit in memory")
    table = np.empty((len(shapes), len(first)))
    with data.in_full():
        for j, (shape, values) in enumerate(zip(shapes, table, strict=True)):
            values[:] = carrier.sample(f"Actuators shapes[{j}]", shape, classes=classes, x=domain.x)
            values[np.abs(values) < 1e-15 * domain.largest(values)] = 0
    return np.ascontiguousarray(table.T), rows
