"""The state solve and J on pyadjoint's tape. Nothing hand-derived comes near it."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
from ufl import Form
from ufl.core.expr import Expr

from ..backend.taping import own_tape, pinned_to, replayed
from ..backend.versions import dual_options
from ..errors import InputError
from ..mesh.calculus import apart
from ..mesh.functions import field
from ..mesh.parallel.rows import Sparse
from ..newton.marching import march
from ..optimality import equations
from ..optimality.coefficients import Coefficients
from ..optimality.controls import forms
from ..optimality.controls.joined import Placed
from ..optimality.controls.kinds import Costs
from ..optimality.controls.operator import Carried, Operator
from ..optimality.pins import check_scheme, first_scheme, state_pins
from ..optimality.system import System
from ..optimality.unknowns import Array
from ..problem.posing import posed
from ..problem.problem import Problem, controls, unconstrained, with_own
from ..ranks import together
from .causal_form import Pair
from .direct import NEWTON
from .variables import forces_of, variable_for

# Importing firedrake.adjoint lets Firedrake's numbers be taped. It also replaces the working tape.
_users_tape = pyadjoint.get_working_tape()
import firedrake.adjoint  # noqa: E402

if _users_tape is not None:
    pyadjoint.set_working_tape(_users_tape)


def smooth_objective(k: Coefficients, u: fd.Function, z: Expr) -> Form:
    """Return J less its L¹ term, from the value of each cost and none of its derivatives.

    The penalty of amplitudes is no integral over Q, and is left out too. Bounds on the state add
    their term of the Lagrangian.
    """
    form = k.objective.value(u) + forms.linear_cost(k.control.operator, u, z)
    form = sum((term.value(u) for term in k.objective.constraints), form)
    for part, z_c in zip(k.control.operator.parts, apart(z), strict=True):
        if _has_a_function(part):
            costs = Costs.of(
                controls(k.problem)[part.number], k.components[part.component].part, part.component
            )
            form += part.operator.carrier.integral(0.5 * fd.Constant(float(costs.rho)) * z_c * z_c)
    return form


def _has_a_function(part: Placed) -> bool:
    """Return whether the Function that stands for a control takes its own values."""
    return isinstance(part.operator, Carried) and part.operator.times is None


@dataclass(frozen=True)
class Derivatives:
    """What pyadjoint found at one control. `gradient` is the L² representative."""

    value: float
    state: Array
    adjoint: Array
    gradient: Array


class Taped:
    """The smooth part of J as a function of the control, with arrays of owned values in and out.

    Every state solve starts from the state at the `control` that was taped. The `functional` takes
    the Functions that forms see, or `for_users` those that `variable_for` gives.
    """

    def __init__(
        self,
        k: Coefficients,
        scheme: str,
        control: Array,
        guess: Array | None,
        *,
        for_users: bool = False,
    ) -> None:
        self.domain = domain = k.domain
        self.operator = operator = k.control.operator
        self.rho, self._forces = k.control.penalty.rho, dict[Operator, Sparse]()
        is_taped = operator.join([float(_has_a_function(own)) for own in operator.parts])
        self._rho = self.rho * (1 - is_taped)
        # The measures come from the form, which the solver's own are thus checked against.
        self._measures = operator.join(list(map(self._measures_of, operator.parts)))
        pinned, values = state_pins(k, scheme)
        # A replay makes z before u too. In that order its forms have the same kernels as these.
        z, u = operator.field(control), field(k.space, values if guess is None else guess)
        equation = equations.state_residual(k, u, z, fd.TestFunction(k.space))
        objective, given_values = smooth_objective(k, u, z), field(k.space, values)
        pair = Pair(k, pinned, values) if k.stored_heat else None
        self._at_nodes = pair.at_nodes if pair else lambda w: w.dat.data_ro.flatten()
        if pair:
            equation, objective = (pair.restated(form, u) for form in (equation, objective))
            u, given_values, pinned = pair.unknown, pair.values, pair.pinned
            pair.follow(operator.functions(z), lambda function: function)
        condition, equation = pinned_to(given_values, pinned), equation == 0
        fd.solve(equation, u, condition, solver_parameters=NEWTON)
        with own_tape(domain.mesh) as tape:
            variables, penalties = list[pyadjoint.Control](), list[Any]()
            for number, function in enumerate(operator.functions(z)):
                own = [part for part in operator.parts if part.number == number]
                variable, penalty = variable_for(k.control, own, control, function, for_users)
                variables.append(variable)
                penalties += [] if penalty is None else [penalty]
            if pair:
                pair.tape(operator.functions(z))
            fd.solve(equation, u, condition, solver_parameters=NEWTON)
            (self._solve,) = firedrake.adjoint.get_solve_blocks()
            value = sum(penalties, fd.assemble(objective))
            given = variables if variables[1:] or not for_users else variables[0]
            self.functional = pyadjoint.ReducedFunctional(value, given, tape=tape)
        self._state = replayed(u)

    def value(self, control: Array) -> float:
        """Replay the tape."""
        cost = self.inner(self._rho / 2 * control, control)
        return float(self.functional(self._functions(control))) + cost

    def state(self) -> Array:
        """Return the state of the last replay."""
        return self._at_nodes(self._state())

    def derivatives(self, control: Array) -> Derivatives:
        """Replay the tape, then run it backwards."""
        value = self.value(control)
        gradient = self._in_l2(self.functional.derivative(**dual_options())) + self._rho * control
        state, adjoint = self.state(), self._solve.adj_state  # There is none if J ignores u.
        adjoint = 0 * state if adjoint is None else self._at_nodes(adjoint)
        return Derivatives(value, state, adjoint, gradient)

    def hessian(self, direction: Array) -> Array:
        """Apply the Hessian, in L², at the control of the last call of `derivatives`."""
        product = self.functional.hessian(self._functions(direction), **dual_options())
        return self._in_l2(product) + self._rho * direction

    def inner(self, first: Array, second: Array) -> float:
        """Return the L² product of two controls."""
        return float(self.domain.comm.allreduce(np.sum(self._measures * first * second)))

    def norm(self, z: Array) -> float:
        """Return the L² norm of a control."""
        return float(np.sqrt(self.inner(z, z)))

    def _functions(self, z: Array) -> list[fd.Function]:
        return self.operator.functions(self.operator.field(z))

    def _in_l2(self, derivatives: list[fd.Cofunction]) -> Array:
        """Apply the transpose of the map from a control to its Functions, and Riesz's map."""
        width = len(self.operator.parts) // len(derivatives)
        columns = [column for k in derivatives for column in k.dat.data_ro.reshape(-1, width).T]
        return np.asarray(
            self.operator.join(list(map(self._on_pieces, self.operator.parts, columns)))
            / self._measures
        )

    def _measures_of(self, part: Placed) -> Array:
        if not _has_a_function(part):
            return np.asarray(part.operator.measures)
        carrier = part.operator.carrier
        return self._on_pieces(
            part, fd.assemble(carrier.integral(fd.TestFunction(carrier.space))).dat.data_ro
        )

    def _on_pieces(self, part: Placed, dual: Array) -> Array:
        if part.is_local:
            return np.asarray(part.operator.collect(dual))
        if part.operator not in self._forces:
            self._forces[part.operator] = forces_of(part.operator)
        sums = self.domain.comm.allreduce(self._forces[part.operator] @ dual)
        return np.asarray(sums[: len(part.operator.measures)])


def reduced_functional(
    problem: Problem, mesh: fd.MeshGeometry, *, scheme: str = "auto"
) -> pyadjoint.ReducedFunctional:
    """Return J less its L¹ term as a function of the control z, on a tape of its own.

    u(z) solves the discrete state equation of `scheme`. All bounds and the budget are left out, and
    `control_region` too. "auto" is "causal" on a mesh with levels of time, and "consistent" on any
    other. The control starts at zero, or at the bound nearest to it. Several
    controls are a list. The amplitudes of Actuators are a Function of time, with an entry for each.
    """
    with posed(problem, mesh) as (problem, domain, _):
        with together(domain.comm) as same:
            check_scheme(scheme, problem)
            same["scheme"] = scheme
        scheme = first_scheme(scheme, domain)
        system, guess = (
            System(with_own(unconstrained(problem), sparsity="spacetime"), domain, scheme),
            None,
        )
        control = system.control.penalty.nearest_to_zero()
        if system.has_fronts and not system.is_causal:
            guess = np.nan_to_num(march(system.windows(control))[0])
        try:
            return Taped(system.coefficients, scheme, control, guess, for_users=True).functional
        except fd.ConvergenceError as error:
            raise InputError(
                "problem: Newton's method finds no state for the control nearest to zero, so there "
                "is nothing to tape. The state may blow up, or the mesh be too coarse in time."
            ) from error
