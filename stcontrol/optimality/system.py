"""The discrete optimality system on one mesh, as Newton's method sees it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from ufl.core.expr import Expr

from .. import arguments
from ..backend.assembly import assembler
from ..backend.phases import phase
from ..errors import InputError
from ..mesh.arrays.simplices import Indices
from ..mesh.calculus import joined
from ..mesh.domain import Domain
from ..mesh.functions import with_components
from ..problem.controls import InitialControl
from ..problem.problem import Problem, controls, has_state_bounds
from . import equations
from .coefficients import Coefficients
from .component import Component
from .constraints.budget import Budget
from .constraints.lagrangian import Lagrangian
from .constraints.limits import within_limits
from .constraints.state_bounds import StateBounds
from .controls.barrier import Barrier, barrier_for
from .controls.control import Control
from .controls.few import Schedule, least_change, resampled
from .controls.joined import weight_of
from .controls.penalty import Linearised, Penalty
from .costs.objective import Objective
from .iterate import Iterate
from .measured import Flags
from .mesh_data import MeshData, assembled
from .nonlinearity import Nonlinearity
from .pins import adjoint_pins, state_pins
from .sweep import Slabs
from .unknowns import WIDTH, Array, Unknowns, by_node
from .windows import Windows

# A horizon is long once a perturbation can grow by e to this power.
_LONG = 2
# A J below this share of that for the offset is as good as zero, whatever its own error.
_NEGLIGIBLE = 1e-8
_SAME = 1e-11  # Amplitudes so near their projection take it, as they would on a restart.


def unknowns_in(value: Expr) -> Unknowns:
    """Return u and p of a Function or an argument in a system's `space`."""
    entries = list(value)
    return Unknowns(*(joined(entries[i::WIDTH]) for i in range(WIDTH)))


class System:
    """The equations at one iterate. `newton.interface.System` explains what this offers.

    Only `iterate`, `control` and the multipliers change, each by being replaced. Forms see the
    iterate through the Function `unknowns`, whose u and p are `at`.
    """

    _pull_of_the_bounds: float | Array = 0.0
    budget: Budget | None
    _held: tuple[Indices, Array] | None = None
    schedules: list[Schedule] | None = None

    def __init__(
        self,
        problem: Problem,
        domain: Domain,
        scheme: str,
        from_zero: bool = False,
        data_on: Callable[[Domain], MeshData] = MeshData,
    ) -> None:
        self.problem = problem
        self.scheme = scheme
        self.comm = domain.comm
        with phase("data"):
            self.coefficients = k = Coefficients(problem, domain, scheme, from_zero, data_on)
            self.domain = domain = k.domain
            self.stiffness = k.stiffness
            self.space = with_components(domain.p1, WIDTH * problem.components)
            pinned, values = state_pins(k, scheme)
            adjoint_load = -k.objective.load
            self.load = Unknowns(state_load(k), adjoint_load).array()
        self.control = k.control
        self.objective = k.objective
        self.pinned = Unknowns(pinned, adjoint_pins(k, scheme)).array()
        self.cold_start = Unknowns(_within_range(k, pinned, values), 0.0).array()
        self.is_variational, self.is_causal = scheme != "paper", k.stored_heat is not None

        self.weight = float(k.sizes**2 @ k.objective.weights) + weight_of(k.control, k.sizes)
        self.peak = k.objective.peak
        self.sizes, self.forces = (
            float(own[0]) if len(own) == 1 else np.tile(own, domain.owned)
            for own in (k.sizes, k.forces)
        )
        self.units = Unknowns(self.sizes, 1 / self.forces).array()
        self.equation_units = Unknowns(self.forces, 1 / self.sizes).array()
        self.volume = domain.volume
        self.duration = float(domain.lengths[-1])
        self.response_time = float(1 / (1 / self.duration + min(c.drain for c in k.components)))

        self.bounds: StateBounds | None = None
        self.lagrangian: Objective | Lagrangian = k.objective
        if has_state_bounds(problem):
            self._bound(pinned)
        self._mu, self.budget = k.control.penalty.mu, None
        if problem.budget is not None:
            self.budget = Budget.checked(float(problem.budget), self.control.penalty)

        self.unknowns = fd.Function(self.space)
        z = k.control.operator.blank()
        self.at = at = unknowns_in(self.unknowns)
        test = unknowns_in(fd.TestFunction(self.space))
        form = equations.state_form(k, at.state, z, test.state)
        form += equations.adjoint_form(k, *at, z, test.adjoint)
        self._left_side = assembler(form)
        self._z = z

        self.move_to(self.cold_start)
        self.cold_residual = self.residual()
        Unknowns.of(self.cold_residual).adjoint[:] -= self._pull_of_the_bounds
        if domain.anywhere(~np.isfinite(self.cold_residual)):
            for part in k.control.operator.parts:
                if part.feedback is not None:
                    part.feedback.check(self.iterate.u)
            has_walls = any(c.reacting_walls for c in k.components)
            if problem.reaction is None and not (k.ranges or has_walls):
                raise OverflowError
            raise InputError(
                "reaction or its derivative evaluates to NaN or infinity at the initial values, at "
                "the Dirichlet values or between them. It must be smooth for all u."
                + " Or capacity or diffusion is not positive there."
                * bool(k.ranges)
            )
        self.is_solved_cold = not domain.anywhere(self.cold_residual != 0)

    @property
    def pull(self) -> Array:
        zero = np.zeros(len(self.load))
        further = (cost.gradient_at(zero) + cost.load for cost in self.objective.further)
        return sum(further, self._pull_of_the_bounds - self.objective.load)

    @property
    def origin(self) -> Array:
        return Unknowns(self.coefficients.nodal_offset, 0.0).array()

    @property
    def whole_values(self) -> Array:
        """u and p, as a user and other meshes see them."""
        return self.origin + self.iterate.values

    @property
    def z(self) -> Expr:
        """New Functions for the iterate's control."""
        return self.control.operator.field(self.iterate.z)

    @property
    def slope(self) -> Expr:
        """Those for its slope."""
        return self.control.operator.field(self.iterate.control.slope, "write_slope")

    @cached_property
    def masses(self) -> Array:
        return np.repeat(self.domain.cell_load(1.0), self.problem.components)

    @cached_property
    def growth(self) -> float:
        if self.problem.reaction is None:
            return 0.0
        k = self.coefficients
        drain = 1 / self.response_time - 1 / self.duration
        rates = k.growth(k.between_data(with_target=True))
        return max(self.domain.largest(np.maximum(rates, 0)) - drain, 0)

    @property
    def target(self) -> Array:
        k = self.coefficients
        values = np.nan_to_num(k.nodal_target, posinf=0, neginf=0)
        is_observed = (k.objective.weights > 0) | (self.problem.components == 1)
        return np.where(np.tile(is_observed, self.domain.owned), values, np.nan)

    @property
    def longest_step(self) -> float:
        return self.domain.longest_time_step()

    @property
    def has_fronts(self) -> bool:
        return self.growth * self.duration > _LONG

    @cached_property
    def sharpness(self) -> float:
        if (ranges := (k := self.coefficients).ranges) is None:
            return 0.0
        u = k.between_data(with_target=True)
        spans = []
        for column in u.reshape(-1, len(k.sizes)).T:
            highest = max(self.comm.allgather(column.max(initial=-np.inf)))
            spans.append(self.domain.largest(highest - column))
        return ranges.sharpness(u, np.tile(spans, self.domain.owned))

    @property
    def is_linear(self) -> bool:
        return not (
            self.coefficients.ranges or self.control.operator.varies or self._nonlinearity.measures
        )

    @property
    def stated_control(self) -> Control[Any]:
        """The control with the problem's own μ, to which a budget adds."""
        if self.budget is None:
            return self.control
        return replace(self.control, penalty=replace(self.control.penalty, mu=self._mu))

    @property
    def value(self) -> float:
        """J at the iterate."""
        return self.objective.value_at(self.iterate.u) + self.stated_control.cost(self.iterate.z)

    @property
    def magnitude(self) -> float:
        """The sum of the moduli of J's terms, which an error in J is held against."""
        return self.objective.magnitude_at(self.iterate.u) + self.stated_control.magnitude(
            self.iterate.z
        )

    @property
    def scale(self) -> float:
        return self.objective.scale

    @property
    def is_negligible(self) -> bool:
        """Whether J is as good as zero."""
        return self.magnitude <= _NEGLIGIBLE * self.objective.scale

    def windows(self, z: Array) -> Windows:
        self.control.operator.write(z, self._windows.z)
        return self._windows

    def slabs(self, z: Array) -> Slabs:
        self.control.operator.write(z, self._slabs.z)
        return self._slabs

    def restrained(self, direction: Array) -> Array:
        if (heat := self.coefficients.stored_heat) is None or not heat.laws:
            return direction
        du, dp = Unknowns.of(direction)
        return Unknowns(heat.restrained(self.iterate.u, du), dp).array()

    def set_penalty(self, penalty: Penalty) -> None:
        self.control = replace(self.control, penalty=penalty)

    def set_mu(self, mu: float) -> None:
        """Replace μ, which is one number. The loads and the cold start do not depend on it."""
        added = self.budget.multiplier if self.budget else 0.0
        total = np.max(self._mu, initial=0) + added if added else 0.0
        self.problem, self._mu = replace(self.problem, mu=mu), mu
        self.set_penalty(replace(self.control.penalty, mu=mu))
        if self.budget:  # If it stays spent, the sum stays too.
            total = self.comm.allreduce(float(total), op=MPI.MAX)
            self.set_budget(self.budget._replace(multiplier=max(total - mu, 0.0)))

    def set_budget(self, budget: Budget) -> None:
        self.budget = budget
        self.set_penalty(replace(self.control.penalty, mu=self._mu + budget.multiplier))

    @phase("residuals")
    @np.errstate(all="ignore")
    def move_to(self, values: Array) -> None:
        vars(self).pop("iterate", None)  # Its memory serves the next.
        values = np.where(self.pinned, self.cold_start, values)
        self.unknowns.dat.data_wo[:] = values.reshape(-1, self.space.block_size)
        self.control = self.control.at(values)
        p_mean = self.control.p_mean(Unknowns.of(values).adjoint)
        control = self.control.penalty.linearised(p_mean)
        self.iterate = Iterate(values, p_mean, control.held(*self._held) if self._held else control)

    @property
    def has_field(self) -> bool:
        pieces = self.control.operator.few_pieces
        return bool(self.control.penalty.fixed_at(np.zeros(len(pieces)), pieces).count_free())

    @property
    def few_pieces(self) -> Indices | None:
        operator = self.control.operator
        if not operator.few or (self.bounds and self.has_field):
            return None
        lower, upper = (
            np.broadcast_to(k, len(operator.measures)) for k in self.control.penalty.bounds
        )
        is_free = self.domain.anywhere((lower < upper)[operator.few_pieces])
        return operator.few_pieces if is_free else None

    @property
    def is_a_program(self) -> bool:
        """Whether it is linear, with quadratic costs and no unknowns but y."""
        if self.few_pieces is None or self.has_field:
            return False
        return self.is_linear and self.objective.is_quadratic

    def first_amplitudes(self) -> Array | None:
        parts = [k.operator for k in self.control.operator.few]
        return None if any(k.times is None for k in parts) else resampled(self.schedules, parts)

    def hold_amplitudes(self, pieces: Indices, y: Array) -> None:
        self._held = pieces, y[: len(pieces)]

    def release_amplitudes(self) -> None:
        self._held, at = None, self.iterate
        self.schedules = self.control.operator.tables(at.z)
        projected = self.control.penalty.linearised(at.p_mean)
        is_same = self.domain.largest(projected.z - at.z) <= _SAME * self.domain.largest(at.z)
        self.hold(projected if is_same else projected._replace(z=at.z))

    @contextmanager
    def without_amplitudes(self) -> Iterator[None]:
        assert self._held is not None
        penalty, (pieces, y) = self.control.penalty, self._held
        self.set_penalty(penalty.fixed_at(y, pieces))
        try:
            yield
        finally:
            self.set_penalty(penalty)

    def with_gradient(self, values: Array, gradient: Array) -> Array:
        assert self._held is not None
        control, (u, p) = self.control.at(values), Unknowns.of(values)
        has = self.comm.bcast((control.penalty.measures * control.p_mean(p))[self._held[0]])
        loads, _ = control.operator.few_columns()
        change = least_change(loads, ~Unknowns.of(self.pinned).adjoint, gradient - has, self.comm)
        return Unknowns(u, p + change).array()

    def barrier(self, margin: float) -> Barrier:
        return barrier_for(self.control, margin)

    def hold(self, control: Linearised) -> None:
        self.iterate = self.iterate._replace(control=control)

    @phase("residuals")
    def residual(self, *, unpinned: bool = False) -> Array:
        operator, z = self.control.operator, self.iterate.z
        if (ranges := self.coefficients.ranges) and not ranges.holds(self.iterate.u):
            return np.full(self.load.shape, np.nan)
        operator.write(z, self._z)
        residual = self._left_side().reshape(-1, WIDTH) - self.load
        if heat := self.coefficients.stored_heat:
            Unknowns.of(residual).state[:] += heat.state_rows(self.iterate.u)
            Unknowns.of(residual).adjoint[:] += heat.adjoint_rows(self.iterate.u, self.iterate.p)
        for cost in self.objective.on_arrays:
            Unknowns.of(residual).adjoint[:] -= cost.gradient_at(self.iterate.u)
        return residual if unpinned else np.where(self.pinned, 0, residual)

    @phase("line search")
    def stays_linear(self, du: Array) -> bool:
        k = self.coefficients
        if k.ranges and not k.ranges.is_mild(self.iterate.u, du, k.sizes):
            return False
        return self._nonlinearity.is_small(du)

    def _bound(self, pinned: Flags) -> None:
        k, problem = self.coefficients, self.problem
        is_prepared = any(isinstance(own, InitialControl) for own in controls(problem))
        cold, prepared = Unknowns.of(self.cold_start).state, list(problem.controlled) * is_prepared
        self.bounds = bounds = StateBounds(k.components, pinned, cold, prepared)
        self.control = within_limits(self.control, k.components)
        k.objective.constrain(bounds)
        weight = max(self.weight, self.peak)
        self.lagrangian = Lagrangian(k.objective, bounds, weight, self.sizes, self.volume)
        # A bound that the cold start breaks shows how large things are, as a target does.
        beyond = bounds.at_nodes(bounds.signs * np.maximum(bounds.excess(cold), 0))
        self._pull_of_the_bounds = (self.weight or self.peak) * self.masses * beyond / self.sizes**2

    @cached_property
    def _windows(self) -> Windows:
        pinned, values = (Unknowns.of(k).state for k in (self.pinned, self.cold_start))
        return Windows(self.coefficients, pinned, values)

    @cached_property
    def _slabs(self) -> Slabs:
        arrays = self.pinned, self.cold_start, self.load
        return Slabs(self.coefficients, *(Unknowns.of(k).state for k in arrays))

    @cached_property
    def _nonlinearity(self) -> Nonlinearity:
        k = self.coefficients
        return Nonlinearity(k, self.at.state, self.response_time)


def _within_range(k: Coefficients, pinned: Flags, values: Array) -> Array:
    """Return the cold start's u: the offset, or the initial state if a law has no value there."""
    if k.ranges is None or k.ranges.holds(values):
        return values
    values = np.where(pinned, values, k.initial_state)
    if fault := k.ranges.fault(values):
        raise InputError(f"{fault}, which is the Dirichlet value there")
    return values


def _is_zero(datum: Expr) -> bool:
    return arguments.is_constant(datum) and arguments.number(datum) == 0


def state_load(k: Coefficients) -> Array:
    """Return the right side of the state equation, at the owned nodes."""
    return by_node(list(map(_load, k.components)))


def _load(c: Component) -> Array:
    """Return the right side of one component's state equation, or name a datum that is NaN."""
    domain = c.domain
    loads = equations.state_loads(c, fd.TestFunction(domain.p1))
    for name, idle in (("source", 0.0), ("initial", c.nodal_offset)):
        datum = getattr(c.part, name)
        if isinstance(datum, float) and isinstance(idle, float) and datum == idle:
            del loads[name]
    for wall in c.walls:
        if (name := f"{wall.name} flux") in loads and _is_zero(c.wall_datum(wall, "flux")):
            del loads[name]
    parts = (domain.finite(name + c.index, assembled(k, domain)) for name, k in loads.items())
    return sum(parts, np.zeros(domain.owned))
