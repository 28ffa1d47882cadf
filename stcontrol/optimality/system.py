"""The discrete optimality system on one mesh, as Newton's method sees it."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import firedrake as fd
import numpy as np
from ufl import Form
from ufl.classes import Zero
from ufl.core.expr import Expr

from ..backend.assembly import assembler
from ..backend.phases import phase
from ..errors import InputError
from ..mesh.calculus import apart, joined
from ..mesh.domain import Domain
from ..mesh.functions import field, with_components
from ..problem.problem import Problem
from . import equations, terms
from .closed_forms import closed_forms, on_facets
from .coefficients import Coefficients
from .loads import assembled_loads
from .pins import adjoint_pins, state_pins
from .unknowns import WIDTH, Array, Unknowns
from .windows import Windows

# A horizon is long once a perturbation can grow by e to this power.
_LONG = 2
# A J below this share of that for the offset is as good as zero, whatever its own error.
_NEGLIGIBLE = 1e-8


def unknowns_in(value: Expr) -> Unknowns:
    """Return u and p of a Function or an argument in a system's `space`."""
    entries = list(value)
    return Unknowns(*(joined(entries[i::WIDTH]) for i in range(WIDTH)))


class System:
    """The equations at one `iterate`. `newton.interface.System` explains what this offers.

    `fields` are the Functions of z and of the gain. `closed` are its closed forms, if any.
    """

    def __init__(
        self, problem: Problem, domain: Domain, scheme: str, from_zero: bool = False
    ) -> None:
        self.problem, self.domain, self.scheme, self.comm = problem, domain, scheme, domain.comm
        with phase("data"):
            self.coefficients = k = Coefficients(problem, domain, scheme, from_zero)
            self.space = with_components(domain.p1, WIDTH * problem.components)
            pinned, values = state_pins(k, scheme)
            self.load, self.tracking_at_zero = assembled_loads(k)
        self.control, self._count = k.control, problem.components
        self.attention = float(k.sizes**2 @ [c.attention for c in k.components])
        self.sizes = 1.0 if self._count == 1 else np.tile(k.sizes, domain.owned)
        self.units = Unknowns(self.sizes, 1 / self.sizes).array()
        self.stiffness = k.stiffness
        self.is_variational = scheme != "paper"
        self.volume, self.duration = domain.volume, float(domain.lengths[-1])
        self.response_time = float(1 / (1 / self.duration + min(c.drain for c in k.components)))
        self.iterate, self._step = fd.Function(self.space), fd.Function(k.space)
        self.fields = fd.Function(k.control.space), fd.Function(k.control.space)
        self.pinned = Unknowns(pinned, adjoint_pins(k, scheme)).array()
        self.cold_start = Unknowns(values, 0.0).array()

        (u, p), (v, q) = unknowns_in(self.iterate), unknowns_in(fd.TestFunction(self.space))
        both = equations.state_form(k, u, self.fields[0], v) + equations.adjoint_form(k, u, p, q)
        self.closed = closed_forms(k)
        self._left_side = assembler(on_facets(both) if self.closed else both)
        self.move_to(self.cold_start)
        self.cold_residual = self.residual()
        if domain.anywhere(~np.isfinite(self.cold_residual)):
            raise InputError(
                "reaction or its derivative evaluates to NaN or infinity at the initial values, at "
                "the Dirichlet values or between them. It must be smooth for all u."
            )
        self.is_solved_cold = not domain.anywhere(self.cold_residual != 0)

    @property
    def values(self) -> Array:
        return np.array(self.iterate.dat.data_ro).reshape(-1, WIDTH)

    @property
    def origin(self) -> Array:
        return Unknowns(self.coefficients.nodal_offset, 0.0).array()

    @property
    def whole_values(self) -> Array:
        """u and p, as a user and other meshes see them."""
        return self.origin + self.values

    @cached_property
    def masses(self) -> Array:
        return np.repeat(self.domain.cell_load(1.0), self._count)

    @cached_property
    def growth(self) -> float:
        if self.problem.reaction is None:
            return 0.0
        k, drain = self.coefficients, 1 / self.response_time - 1 / self.duration
        rates = k.growth(k.between_data(with_target=True))
        return max(self.domain.largest(np.maximum(rates, 0)) - drain, 0)

    @property
    def target(self) -> Array:
        k = self.coefficients
        values = np.nan_to_num(k.nodal_target, posinf=0, neginf=0)
        is_observed = [c.attention > 0 or self._count == 1 for c in k.components]
        return np.where(np.tile(is_observed, self.domain.owned), values, np.nan)

    @property
    def longest_step(self) -> float:
        return self.domain.longest_time_step()

    @property
    def has_fronts(self) -> bool:
        return self.growth * self.duration > _LONG

    @property
    def is_linear(self) -> bool:
        return not self._straying

    @property
    def objective(self) -> float:
        """J at the iterate."""
        return self.tracking(Unknowns.of(self.values).state) + self.control.cost(self.z)

    @property
    def is_negligible(self) -> bool:
        """Whether J is as good as zero."""
        return self.objective <= _NEGLIGIBLE * self.tracking_at_zero

    def windows(self, z: Array) -> Windows:
        self.control.write(z, self._windows.z)
        return self._windows

    def set_mu(self, mu: float) -> None:
        """Replace μ, which is one number. The loads and the cold start do not depend on it."""
        self.problem, self.control.mu = replace(self.problem, mu=mu), mu

    @phase("residuals")
    @np.errstate(all="ignore")
    def move_to(self, values: Array) -> None:
        values = np.where(self.pinned, self.cold_start, values)
        self.iterate.dat.data[:] = values.reshape(-1, WIDTH * self._count)
        self.p_mean = self.control.means(Unknowns.of(values).adjoint)
        self.hold(*self.control.linearised(self.p_mean))

    def hold(self, z: Array, gain: Array, along: Array | None = None) -> None:
        self.z, self.gain, self.along = self.control.write(z, self.fields[0]), gain, along
        if self.control.is_local:
            self.gain = self.control.write(gain, self.fields[1])

    @phase("residuals")
    def residual(self, *, unpinned: bool = False) -> Array:
        residual = self._left_side().reshape(-1, WIDTH) - self.load
        if self.closed:
            residual += self.closed.left_sides(self.iterate, self.fields[0])
        return residual if unpinned else np.where(self.pinned, 0, residual)

    def observation(self, u: Array) -> Array:
        """Return ∫ χ u q + w ∫_T u q for each owned node's hat q."""
        k, q = self.coefficients, fd.TestFunction(self.coefficients.space)
        each = k.each(field(k.space, u), q)
        form = sum((terms.observation(c, u_c, q_c, c.dx) for c, u_c, q_c in each), Form([]))
        inside = fd.assemble(form).dat.data_ro.ravel() if form.integrals() else 0 * u
        return np.asarray(inside + self._at_the_end(u))

    @phase("line search")
    def observed_square(self, du: Array) -> float:
        inside = sum(
            np.sum(c.weights * self.domain.cell_squares(du[i :: self._count]))
            for i, c in enumerate(self.coefficients.components)
            if c.part.target is not None
        )
        return float(self.comm.allreduce(inside + np.sum(du * self._at_the_end(du))))

    @phase("line search")
    def tracking(self, u: Array) -> float:
        linear = self.comm.allreduce(np.sum(Unknowns.of(self.load).adjoint * u))
        return float(self.observed_square(u) / 2 + linear + self.tracking_at_zero)

    @phase("line search")
    def stays_linear(self, du: Array, length: float) -> bool:
        self._step.dat.data_wo.reshape(-1)[:] = length * du
        return all(straying() <= 0 for straying in self._straying)

    @cached_property
    def _windows(self) -> Windows:
        pinned, values = (Unknowns.of(k).state for k in (self.pinned, self.cold_start))
        return Windows(self.coefficients, pinned, values)

    @cached_property
    def _straying(self) -> list[Callable[[], float]]:
        """Integrals of the square of a remainder, less a quarter of that of the linear terms."""
        k, u, step = self.coefficients, unknowns_in(self.iterate).state, self._step
        values, slopes, bends = k.reaction(u)
        found: list[Callable[[], float]] = []
        rate, steps = fd.Constant(1 / self.response_time), apart(step)
        is_curved = any(not isinstance(b, Zero) for rows in bends for row in rows for b in row)
        if is_curved and self.closed:
            found.append(partial(self.closed.straying, self.iterate, step, float(rate)))
        elif is_curved:
            total = 0
            for c, moved in enumerate(k.reaction(u + step).values):
                changes = [slope * du for slope, du in zip(slopes[c], steps, strict=True)]
                linear = sum(map(abs, changes)) + rate * abs(steps[c])
                squares = (moved - values[c] - sum(changes)) ** 2 - linear**2 / 4
                total += squares / fd.Constant(k.sizes[c] ** 2)
            found.append(assembler(total * k.components[0].dx))
        for c, u_c, du in k.each(u, step):
            for wall in c.reacting_walls:
                value, slope, bend = c.wall_reaction(wall, u_c)
                remainder = c.wall_reaction(wall, u_c + du)[0] - value - slope * du
                depth = fd.Constant((c.transport.typical / self.response_time) ** 0.5)
                linear = (abs(slope) + abs(c.wall_datum(wall, "alpha")) + depth) * du
                if not isinstance(bend, Zero):
                    found.append(assembler(c.on_wall(wall, remainder**2 - linear**2 / 4)))
        return found

    @cached_property
    def _final_observation(self) -> Callable[[], Array] | None:
        k = self.coefficients
        forms = (terms.final_observation(*c) for c in k.each(self._step, fd.TestFunction(k.space)))
        form = sum(forms, Form([]))
        return assembler(form) if form.integrals() else None

    def _at_the_end(self, u: Array) -> Array | float:
        if self._final_observation is None:
            return 0.0
        self._step.dat.data_wo.reshape(-1)[:] = u
        return self._final_observation().ravel()
