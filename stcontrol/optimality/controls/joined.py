"""All controls of a problem on one mesh: the pieces of each control and component in turn."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import scipy.sparse
from ufl import Form
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from ...backend.numbering import summed, with_halo
from ...errors import InputError
from ...mesh.arrays.simplices import Indices
from ...mesh.calculus import apart, joined
from ...mesh.functions import field, with_components
from ...mesh.parallel.rows import Sparse
from ..unknowns import Array, Unknowns
from .control import Control
from .feedback import Feedback
from .few import MOST_UNKNOWNS, Schedule
from .operator import LocalOperator, typical
from .penalty import Linearised, Piecewise, RankOne

# Of nodes × pieces², which is the work for their Hessian. So much takes about a second.
_CHEAP = 3e10


class Placed(NamedTuple):
    """The control with this `number` on one `component`: its `pieces` and `groups` among all."""

    number: int
    component: int
    operator: Any
    pieces: slice
    groups: slice | None
    feedback: Feedback | None

    @property
    def is_local(self) -> bool:
        """Whether its pieces are simplices."""
        return isinstance(self.operator, LocalOperator)

    @property
    def varies(self) -> bool:
        """Whether its gain or its linear cost depends on u."""
        return self.feedback is not None and self.feedback.varies


class Factors(NamedTuple):
    """A term U F Fᵀ Uᵀ of one part's block. `by_state` has what C adds to U, for each component."""

    part: Placed
    basis: Sparse
    weights: Sparse
    by_state: list[Sparse]


class _Present(NamedTuple):
    """g at each point of each simplex, and for each component of u the derivative of g p + h."""

    gain: Array
    slopes: Array


class Joined:
    """B for all `parts`. `control.LinearMap` explains it, and `forms` has the same as forms.

    Those see z as an expression with an entry for each part. It holds a Function for each control,
    in `spaces`. `cost_slopes` has the size of h′ for each part and component.
    """

    def __init__(self, parts: list[Placed], forces: Array, likely: Callable[[], Array]) -> None:
        self.parts = parts
        self.domain = domain = parts[0].operator.domain
        self._count, self._width = len(forces), sum(k.number == 0 for k in parts)
        self.spaces = [
            with_components(k.operator.space, self._width) for k in parts[:: self._width]
        ]
        self.measures: Array = self.join([k.operator.measures for k in parts])
        self.scales: Piecewise = self.join([float(forces[k.component]) for k in parts])
        extents = (domain.comm.allreduce(k.operator.measures.sum()) for k in parts)
        self.density: Piecewise = self.join([float(domain.volume / k) for k in extents])
        self.varies = any(k.varies for k in parts)
        self.linear_cost: Piecewise = 0.0
        self._present: list[_Present | None] = [None] * len(parts)
        self.cost_slopes = np.zeros((len(parts), self._count))
        gains = np.ones(len(parts))
        if any(k.feedback for k in parts):
            self._take(Unknowns(u := likely(), 0.0).array())
            gains = np.array([self._size_up(i, u) for i in range(len(parts))])
        self.strength: Piecewise = self.join(
            [
                float(gain * k.operator.force / domain.volume)
                for gain, k in zip(gains, parts, strict=True)
            ]
        )

    def each(self, values: Array) -> Iterator[tuple[int, Any, Array]]:
        """Yield the component and the operator of each part, and the values of its pieces."""
        return ((k.component, k.operator, values[k.pieces]) for k in self.parts)

    def join(self, values: Sequence[Piecewise]) -> Any:
        """Return the values of all pieces, given those of each part. Equal numbers stay one."""
        if len(values) == 1 or all(isinstance(k, float) and k == values[0] for k in values):
            return values[0]
        pairs = zip(values, self.parts, strict=True)
        return np.concatenate([np.broadcast_to(own, len(k.operator.measures)) for own, k in pairs])

    def at(self, values: Array) -> "Joined":
        if not self.varies:
            return self
        twin = copy.copy(self)
        twin._take(values)
        return twin

    def load(self, z: Array) -> Array:
        loads = []
        for (c, part, own), now in zip(self.each(z), self._present, strict=True):
            loads.append(
                (c, part.carrier.load_by(part.spread(own), now.gain) if now else part.load(own))
            )
        if len(loads) == self._count == 1:
            return np.asarray(loads[0][1])
        sums = np.zeros((self.domain.owned, self._count))
        for c, load in loads:
            sums[:, c] += load
        return sums.ravel()

    def means(self, p: Array) -> Array:
        found = []
        for k, now in zip(self.parts, self._present, strict=True):
            part, own = k.operator, p[k.component :: self._count]
            if now:
                found.append(part.gathered(np.mean(now.gain * part.carrier.at_the_rule(own), 1)))
            else:
                found.append(part.means(own))
        return np.asarray(self.join(found))

    def feedback(self, z: Array) -> float | Array:
        if not self.varies:
            return 0.0
        sums = np.zeros((self.domain.owned, self._count))
        for (_, part, own), now in zip(self.each(z), self._present, strict=True):
            for a, slopes in enumerate(now.slopes if now else ()):
                nodes, amounts = part.carrier.loaded, part.spread(own) * part.carrier.measures
                parts = np.broadcast_to(slopes * amounts[:, None] / nodes.shape[1], nodes.shape)
                sums[:, a] += summed(self.domain.p1, nodes.reshape(-1, 1), parts.ravel())
        return sums.ravel()

    def feedback_means(self, du: Array) -> Piecewise:
        if not self.varies:
            return 0.0
        nodal = [with_halo(self.domain.p1, du[a :: self._count]) for a in range(self._count)]
        found = []
        for k, now in zip(self.parts, self._present, strict=True):
            pairs = zip(now.slopes, nodal, strict=True) if now else ()
            changes = [np.mean(own * u[k.operator.carrier.loaded], axis=1) for own, u in pairs]
            found.append(k.operator.gathered(sum(changes)) if now else 0 * k.operator.measures)
        return np.asarray(self.join(found))

    def low_rank(self, control: Linearised) -> Iterator[Factors]:
        """Yield what is not sparse of the block in Newton's matrix."""
        for k, now in zip(self.parts, self._present, strict=True):
            own, part = None, k.operator
            if control.rank_one is not None and k.groups is not None:
                vector, groups = control.rank_one
                groups = groups.of(k.pieces)
                numbers, extents = groups.numbers - k.groups.start, groups.extents[k.groups]
                own = RankOne(vector[k.pieces], replace(groups, numbers=numbers, extents=extents))
            weights = part.low_rank(control.slope[k.pieces], own)
            if weights is not None and (k.is_local or weights.count_nonzero()):
                yield Factors(k, _basis(part, now, own), weights, _by_state(part, now, own))

    @cached_property
    def few(self) -> list[Placed]:
        """The parts that make the dense block: actuators, and steady controls if that is cheap."""
        comm, actuators = self.domain.comm, [k for k in self.parts if k.operator.times is not None]
        work = self._count * self.domain.p1.dim() * comm.allreduce(len(self.measures)) ** 2
        found = actuators if work > _CHEAP or any(k.is_local for k in self.parts) else self.parts
        count = comm.allreduce(sum(len(k.operator.measures) for k in found))
        return found if count <= MOST_UNKNOWNS else []

    @property
    def few_pieces(self) -> Indices:
        """Their pieces, as far as this rank owns them."""
        spans = (np.arange(k.pieces.start, k.pieces.stop) for k in self.few)
        return np.concatenate([np.zeros(0, dtype=int), *spans])

    def few_columns(self, *, with_mixed: bool = False) -> tuple[Sparse, Sparse | None]:
        """Return the owned rows of B for those, and of Cᵀ if that is wanted and not zero."""
        every = zip(self.parts, self._present, strict=True)
        pairs = [(k, now) for k, now in every if any(k is own for own in self.few)]
        units = np.eye(self._count)[:, :, None]
        loads = [_at_nodes(_basis(k.operator, now, None), units[k.component]) for k, now in pairs]
        if not (with_mixed and self.varies):
            return _side_by_side(loads), None
        mixed = [
            sum(map(_at_nodes, _by_state(k.operator, now, None), units), 0 * load)
            for (k, now), load in zip(pairs, loads, strict=True)
        ]
        return _side_by_side(loads), _side_by_side(mixed)

    @property
    def changes_all_entries(self) -> bool:
        """Whether a new iterate changes that block on all pieces, and not on a few."""
        return self.varies or any(k.is_local and k.groups for k in self.parts)

    def blank(self) -> Expr:
        """Return new Functions that stand for z = 0."""
        return _as_one([fd.Function(space) for space in self.spaces])

    def functions(self, z: Expr) -> list[fd.Function]:
        """Return the Function of each control, given what stands for z."""
        return [extract_coefficients(k)[0] for k in apart(z)[:: self._width]]

    def is_in(self, z: Expr, form: Form) -> bool:
        """Return whether a form reads what stands for z."""
        return not set(self.functions(z)).isdisjoint(form.coefficients())

    def write(self, z: Array, target: Expr, how: str = "write") -> None:
        """Let Functions stand for z, by the operators' method "write", "write_slope" or "show"."""
        tables = [k.dat.data_wo.reshape(-1, self._width) for k in self.functions(target)]
        for i, (_, part, own) in enumerate(self.each(z)):
            getattr(part, how)(own, tables[i // self._width][:, i % self._width])

    def field(self, values: Any, how: str = "write") -> Expr:
        """Return new Functions that stand for these values."""
        self.write(np.broadcast_to(values, len(self.measures)), z := self.blank(), how)
        return z

    def carried(self, source: "Joined", z: Array) -> Array:
        """Return the values here of a control that has these on another mesh."""
        pairs = zip(self.parts, source.each(z), strict=True)
        return np.asarray(self.join([k.operator.carried(part, own) for k, (_, part, own) in pairs]))

    @property
    def is_scheduled(self) -> bool:
        """Whether a part is."""
        return any(k.operator.is_scheduled for k in self.parts)

    def schedules(self, z: Array) -> list[Array]:
        """Return the `schedule` of each part that has one."""
        tables = (part.schedule(own) for _, part, own in self.each(z))
        return [table for table in tables if table is not None]

    def tables(self, z: Array) -> list[Schedule]:
        """Return the amplitudes of each part that has any."""
        pairs = ((part, own) for _, part, own in self.each(z) if part.times is not None)
        return [Schedule(part.times, part.table(own)) for part, own in pairs]

    def deviations(self, u: Array, p: Array, *, with_cost: bool = True) -> list[Array]:
        """Return the `deviations` of all pieces. Those of a part repeat, to be as many as all."""
        found = []
        for k in self.parts:
            own, h = p[k.component :: self._count], None
            if k.feedback:
                state = field(with_components(self.domain.p1, self._count), u)
                g, h = (np.nan_to_num(self.domain.at_vertices(v)) for v in k.feedback(state).values)
                own = g * own
            found.append(k.operator.deviations(own, h if with_cost else None))
        if not any(found):
            return []
        found = [own or [0 * k.operator.measures] for own, k in zip(found, self.parts, strict=True)]
        count = math.lcm(*map(len, found))
        return [np.concatenate([own[i % len(own)] for own in found]) for i in range(count)]

    def centres(self) -> Array:
        """Return a point of each owned piece."""
        return np.concatenate([k.operator.centres() for k in self.parts])

    def place(self, flags: Any) -> str:
        """Name one of the flagged pieces, on all ranks. It may be none."""
        flagged = self.each(np.broadcast_to(flags, len(self.measures)))
        return next(filter(None, (part.place(own) for _, part, own in flagged)), "")

    def _take(self, values: Array) -> None:
        """Evaluate the gains and the linear costs."""
        (u, p), costs, self._present = Unknowns.of(values), list[Piecewise](), []
        for k in self.parts:
            now, cost = None, 0.0
            if k.feedback is not None:
                at = k.feedback.tangent(u)
                cost = k.operator.gathered(at.cost.mean(axis=1)) if k.feedback.has_cost else 0.0
                if k.varies:
                    tested = k.operator.carrier.at_the_rule(p[k.component :: self._count])
                    slopes = at.gain_slopes * tested[..., None] + at.cost_slopes
                    now = _Present(at.gain, np.moveaxis(slopes, 2, 0))
            costs.append(cost)
            self._present.append(now)
        self.linear_cost = self.join(costs)

    def _size_up(self, index: int, u: Array) -> float:
        """Check a part's laws at a likely state, and return the size of its gain."""
        if (feedback := self.parts[index].feedback) is None:
            return 1.0
        at, carrier = feedback.tangent(u), self.parts[index].operator.carrier
        for name, values in zip(feedback.names, at, strict=False):
            if place := carrier.place(~np.isfinite(values).all(axis=1)):
                raise InputError(f"{name} evaluates to NaN or infinity near {place}")
        size = partial(typical, measures=carrier.measures, comm=self.domain.comm)
        self.cost_slopes[index] = list(map(size, at.cost_slopes.mean(axis=1).T))
        return size(at.gain.mean(axis=1)) or 1.0


MeshControl = Control[Joined]


def needs_layers(control: MeshControl) -> bool:
    """Return whether it has columns or groups of simplices, which thinning would break up."""
    return any(k.operator.needs_layers or (k.is_local and k.groups) for k in control.operator.parts)


def weight_of(control: MeshControl, sizes: Array) -> float:
    """Return about the curvature in u that J gets from the linear costs, which is h′²/ρ."""
    operator, weights = control.operator, [0.0]
    for k, slopes in zip(operator.parts, operator.cost_slopes, strict=True):
        if slopes.any():
            rho = np.broadcast_to(control.penalty.rho, len(operator.measures))[k.pieces]
            share = operator.domain.comm.allreduce(np.sum(k.operator.measures / rho))
            weights.append(float(np.sum((slopes * sizes) ** 2) * share / operator.domain.volume))
    return sum(weights)


def _basis(part: Any, now: _Present | None, rank_one: RankOne | None) -> Sparse:
    return part.basis(rank_one, now and partial(_scaled, now.gain, part.carrier.shares))


def _by_state(part: Any, now: _Present | None, rank_one: RankOne | None) -> list[Sparse]:
    if now is None:
        return []
    even = partial(_even, part.carrier.loaded.shape[1])
    return [part.basis(rank_one, partial(_scaled, slopes, even)) for slopes in now.slopes]


def _at_nodes(rows: Sparse, unit: Array) -> Sparse:
    """Return rows for the nodes, given those of one component at the vertices."""
    return rows if len(unit) == 1 else Sparse(scipy.sparse.kron(rows, unit))


def _side_by_side(parts: list[Sparse]) -> Sparse:
    return parts[0] if len(parts) == 1 else Sparse(scipy.sparse.hstack(parts))


def _as_one(functions: list[fd.Function]) -> Expr:
    return functions[0] if len(functions) == 1 else joined([z for k in functions for z in apart(k)])


def _even(corners: int, _chosen: Any) -> Array:
    return np.full(corners, 1 / corners)


def _scaled(factors: Array, shares: Callable[[Any], Array], chosen: Any) -> Array:
    return np.asarray(factors[chosen] * shares(chosen))
