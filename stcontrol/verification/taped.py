"""The state solve and J on pyadjoint's tape. Nothing hand-derived comes near it."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import pyadjoint
from ufl import Form

from ..backend.taping import own_tape, pinned_to, replayed
from ..backend.versions import dual_options, riesz_options
from ..errors import InputError
from ..mesh.functions import field
from ..newton.marching import march
from ..newton.true_states import nearest_to_zero
from ..optimality import equations
from ..optimality.coefficients import Coefficients
from ..optimality.pins import check_scheme, state_pins
from ..optimality.system import System
from ..optimality.unknowns import Array
from ..problem.posing import posed
from ..problem.problem import Problem
from ..ranks import together
from .direct import NEWTON

# Importing firedrake.adjoint lets Firedrake's numbers be taped. It also replaces the working tape.
_users_tape = pyadjoint.get_working_tape()
import firedrake.adjoint  # noqa: E402

if _users_tape is not None:
    pyadjoint.set_working_tape(_users_tape)


def state_equation(k: Coefficients, u: fd.Function, z: fd.Function, v: fd.Argument) -> Form:
    """Return the residual of the solver's state equation."""
    return equations.state_form(k, u, z, v) - sum(equations.state_loads(k, v).values())


def smooth_objective(k: Coefficients, u: fd.Function, z: fd.Function) -> Form:
    """Return J less its L¹ term, written apart from the solver's J in order to check it."""
    error = u - k.target
    form = 0.5 * k.observed * error * error * k.dx_data
    if k.terminal_target is not None:
        miss = u - k.terminal_target
        form += k.on_face("end", 0.5 * k.terminal_weight * miss * miss, k.ds_data)
    return form + 0.5 * fd.Constant(k.control.rho) * z * z * k.control.dx


@dataclass(frozen=True)
class Derivatives:
    """What pyadjoint found at one control. `gradient` is the L² representative."""

    value: float
    state: Array
    adjoint: Array
    gradient: Array


class Taped:
    """The smooth part of J as a function of the control, with arrays of owned values in and out.

    Every state solve starts from the state at the `control` that was taped.
    """

    def __init__(self, k: Coefficients, scheme: str, control: Array, guess: Array | None) -> None:
        domain, self.control = k.domain, k.control
        # The measures come from the form, which the solver's own are thus checked against.
        self._measures = np.array(
            fd.assemble(fd.TestFunction(k.control.space) * k.control.dx).dat.data_ro
        )
        self.domain = domain
        pinned, values = state_pins(k, scheme)
        u = field(domain.p1, values if guess is None else guess)
        z = field(self.control.space, control)
        condition = pinned_to(field(domain.p1, values), pinned)
        equation = state_equation(k, u, z, fd.TestFunction(domain.p1)) == 0
        fd.solve(equation, u, condition, solver_parameters=NEWTON)
        # The mass matrix is diagonal, which the default direct solver takes minutes to find out.
        diagonal = {"ksp_type": "preonly", "pc_type": "jacobi"}
        riesz = riesz_options(self.control.space, diagonal)
        with own_tape(domain.mesh) as tape:
            fd.solve(equation, u, condition, solver_parameters=NEWTON)
            (self._solve,) = firedrake.adjoint.get_solve_blocks()
            value = fd.assemble(smooth_objective(k, u, z))
            variable = pyadjoint.Control(z, **riesz)
            self.functional = pyadjoint.ReducedFunctional(value, variable, tape=tape)
        self._state = replayed(u)

    def value(self, control: Array) -> float:
        """Replay the tape."""
        return float(self.functional(field(self.control.space, control)))

    def state(self) -> Array:
        """Return the state of the last replay."""
        return np.array(self._state().dat.data_ro)

    def derivatives(self, control: Array) -> Derivatives:
        """Replay the tape, then run it backwards."""
        value = self.value(control)
        gradient = self.functional.derivative(**dual_options()).dat.data_ro / self._measures
        return Derivatives(
            value, self.state(), np.array(self._solve.adj_state.dat.data_ro), gradient
        )

    def hessian(self, direction: Array) -> Array:
        """Apply the Hessian, in L², at the control of the last call of `derivatives`."""
        product = self.functional.hessian(field(self.control.space, direction), **dual_options())
        return np.asarray(product.dat.data_ro / self._measures)

    def inner(self, first: Array, second: Array) -> float:
        """Return the L² product of two controls."""
        return float(self.domain.comm.allreduce(np.sum(self._measures * first * second)))

    def norm(self, z: Array) -> float:
        """Return the L² norm of a control."""
        return float(np.sqrt(self.inner(z, z)))


def reduced_functional(
    problem: Problem, mesh: fd.MeshGeometry, *, scheme: str = "consistent"
) -> pyadjoint.ReducedFunctional:
    """Return J less its L¹ term as a function of a DG0 control z, on a tape of its own.

    u(z) solves the discrete state equation of `scheme`. The bounds are left out, and with them
    `control_region`. The control starts at zero, or at the bound nearest to it.
    """
    with posed(problem, mesh) as (problem, domain, _):
        with together(domain.comm) as same:
            check_scheme(scheme, problem)
            same["scheme"] = scheme
        system, guess = System(problem, domain, scheme), None
        control = nearest_to_zero(system)
        if system.has_fronts:
            guess = np.nan_to_num(march(system.windows(control))[0])
        try:
            return Taped(system.coefficients, scheme, control, guess).functional
        except fd.ConvergenceError as error:
            raise InputError(
                "problem: Newton's method finds no state for the control nearest to zero, so there "
                "is nothing to tape. The state may blow up, or the mesh be too coarse in time."
            ) from error
