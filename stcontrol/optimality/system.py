"""The discrete optimality system on one mesh, as Newton's method sees it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import firedrake as fd
import numpy as np
from ufl.classes import Zero

from ..backend.assembly import assembler
from ..backend.phases import phase
from ..errors import InputError
from ..mesh.domain import Domain
from ..problem.problem import Neumann, Problem
from . import equations, terms
from .closed_forms import closed_forms, on_facets
from .coefficients import Coefficients
from .loads import assembled_loads
from .pins import adjoint_pins, state_pins
from .unknowns import WIDTH, Array, Unknowns
from .windows import Windows

# A horizon is long once a perturbation can grow by e to this power.
_LONG = 2


class System:
    """The equations at one `iterate`. `newton.interface.System` explains what this offers.

    `fields` are the Functions of z and of the gain. `closed` are its closed forms, if any.
    """

    def __init__(self, problem: Problem, domain: Domain, scheme: str) -> None:
        self.problem, self.domain, self.scheme, self.comm = problem, domain, scheme, domain.comm
        with phase("data"):
            self.coefficients = k = Coefficients(problem, domain, scheme)
            self.space = fd.VectorFunctionSpace(domain.mesh, "P", 1, dim=WIDTH)
            pinned, values = state_pins(k, scheme)
            self.load, self.tracking_at_zero = assembled_loads(k, self.space)
        self.control, self.attention = k.control, k.attention
        self.is_variational = scheme != "paper"
        self.volume, self.duration = domain.volume, float(domain.lengths[-1])
        is_closed = all(isinstance(wall.condition, Neumann) for wall in k.walls)
        drain = 0 if is_closed else sum((math.pi / side) ** 2 for side in domain.lengths[:-1])
        self.response_time = float(1 / (1 / self.duration + k.transport.typical * drain))
        self.iterate = fd.Function(self.space)
        self.fields = fd.Function(k.control.space), fd.Function(k.control.space)
        self.pinned = Unknowns(pinned, adjoint_pins(k, scheme)).array()
        self.cold_start = Unknowns(values, 0.0).array()

        (u, p), (v, q) = Unknowns(*self.iterate), Unknowns(*fd.TestFunction(self.space))
        both = equations.state_form(k, u, self.fields[0], v) + equations.adjoint_form(k, u, p, q)
        self.closed, self._step = closed_forms(k), fd.Function(domain.p1)
        self._left_side = assembler(on_facets(both) if self.closed else both)
        self.move_to(self.cold_start)
        self.cold_residual = self.residual()
        if domain.anywhere(~np.isfinite(self.cold_residual)):
            raise InputError(
                "reaction or its derivative evaluates to NaN or infinity at u = 0, at the initial "
                "values or at the Dirichlet values. It must be smooth for all u."
            )
        self.is_solved_cold = not domain.anywhere(self.cold_residual != 0)

    @property
    def values(self) -> Array:
        return np.array(self.iterate.dat.data_ro)

    @cached_property
    def masses(self) -> Array:
        return self.domain.cell_load(1.0)

    @cached_property
    def growth(self) -> float:
        if self.problem.reaction is None:
            return 0.0
        k, drain = self.coefficients, 1 / self.response_time - 1 / self.duration
        return max(k.growth_between_data(k.nodal_target) - drain, 0)

    @property
    def target(self) -> Array:
        return np.nan_to_num(self.coefficients.nodal_target, posinf=0, neginf=0)

    @property
    def longest_step(self) -> float:
        return self.domain.longest_time_step()

    @property
    def has_fronts(self) -> bool:
        return self.growth * self.duration > _LONG

    @property
    def is_linear(self) -> bool:
        return self._straying is None

    def windows(self, z: Array) -> Windows:
        self._windows.z.dat.data_wo[:] = z
        return self._windows

    def set_mu(self, mu: float) -> None:
        """Replace μ, which is one number. The loads and the cold start do not depend on it."""
        self.problem, self.control.mu = replace(self.problem, mu=mu), mu

    @phase("residuals")
    @np.errstate(all="ignore")
    def move_to(self, values: Array) -> None:
        self.iterate.dat.data[:] = values = np.where(self.pinned, self.cold_start, values)
        self.p_mean = self.control.means(Unknowns.of(values).adjoint)
        self.hold(self.control.project(self.p_mean), self.control.gain(self.p_mean))

    def hold(self, z: Array, gain: Array) -> None:
        self.fields[0].dat.data_wo[:], self.fields[1].dat.data_wo[:] = z, gain
        self.z, self.gain = (function.dat.data_ro for function in self.fields)

    @phase("residuals")
    def residual(self) -> Array:
        residual = self._left_side() - self.load
        if self.closed:
            residual += self.closed.left_sides(self.iterate, self.fields[0])
        return np.where(self.pinned, 0, residual)

    @phase("residuals")
    def coupling(self) -> Array:
        k, u = self.coefficients, Unknowns.of(self.values).state
        at_the_end = Unknowns(0.0, self._at_the_end(u)).array()
        observed = self.domain.cell_load(k.weights * self.domain.cell_means(u))
        return Unknowns(self.control.load(self.z), observed).array() + at_the_end

    @phase("line search")
    def observed_square(self, du: Array) -> float:
        inside = np.sum(self.coefficients.weights * self.domain.cell_squares(du))
        return float(self.comm.allreduce(inside + np.sum(du * self._at_the_end(du))))

    @phase("line search")
    def tracking(self, u: Array) -> float:
        linear = self.comm.allreduce(np.sum(Unknowns.of(self.load).adjoint * u))
        return float(self.observed_square(u) / 2 + linear + self.tracking_at_zero)

    @phase("line search")
    def stays_linear(self, du: Array, length: float) -> bool:
        if self._straying is None:
            return True
        self._step.dat.data_wo[:] = length * du
        return bool(self._straying() <= 0)

    @cached_property
    def _windows(self) -> Windows:
        pinned, values = (Unknowns.of(k).state for k in (self.pinned, self.cold_start))
        return Windows(self.coefficients, pinned, values)

    @cached_property
    def _straying(self) -> Callable[[], float] | None:
        k, u, step = self.coefficients, Unknowns(*self.iterate).state, self._step
        value, slope, bend = k.reaction(u)
        if isinstance(bend, Zero):
            return None
        rate = 1 / self.response_time
        if self.closed:
            return partial(self.closed.straying, self.iterate, step, rate)
        remainder = k.reaction(u + step)[0] - value - slope * step
        linear = (abs(slope) + fd.Constant(rate)) * step
        return assembler((remainder**2 - linear**2 / 4) * k.dx)

    @cached_property
    def _final_observation(self) -> Callable[[], Array]:
        v = fd.TestFunction(self.domain.p1)
        return assembler(terms.final_observation(self.coefficients, self._step, v))

    def _at_the_end(self, u: Array) -> Array | float:
        if self.coefficients.terminal_target is None:
            return 0.0
        self._step.dat.data_wo[:] = u
        return self._final_observation()
