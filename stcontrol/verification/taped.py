"""The state solve and J on pyadjoint's tape. Nothing hand-derived comes near it."""

from dataclasses import dataclass, replace
from functools import cached_property

import firedrake as fd
import numpy as np
import pyadjoint
import scipy.sparse
from ufl import Form

from ..backend.taping import own_tape, pinned_to, replayed
from ..backend.versions import dual_options, riesz_options
from ..errors import InputError
from ..mesh.calculus import apart
from ..mesh.functions import field
from ..mesh.parallel.rows import Sparse
from ..newton.marching import march
from ..optimality import equations
from ..optimality.coefficients import Coefficients
from ..optimality.controls.operator import LocalOperator
from ..optimality.pins import AUTO, check_scheme, state_pins
from ..optimality.system import System
from ..optimality.unknowns import Array
from ..problem.controls import Actuators
from ..problem.posing import posed
from ..problem.problem import Problem
from ..ranks import together
from .direct import NEWTON

# Importing firedrake.adjoint lets Firedrake's numbers be taped. It also replaces the working tape.
_users_tape = pyadjoint.get_working_tape()
import firedrake.adjoint  # noqa: E402

if _users_tape is not None:
    pyadjoint.set_working_tape(_users_tape)


def smooth_objective(k: Coefficients, u: fd.Function, z: fd.Function) -> Form:
    """Return J less its L¹ term, from the value of each cost and none of its derivatives.

    The penalty of a control whose pieces are no simplices is no integral, and is left out too.
    """
    form = k.objective.value(u)
    for (c, pieces), z_c in zip(k.control.operator.parts.items(), apart(z), strict=True):
        if isinstance(pieces, LocalOperator):
            form += pieces.integral(0.5 * fd.Constant(k.components[c].part.rho) * z_c * z_c)
    return form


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
        self.domain = domain = k.domain
        self.operator = operator = k.control.operator
        self.rho = self._rho = k.control.penalty.rho  # The second is what the tape leaves out.
        self._measures = operator.measures
        trial, test = fd.TrialFunction(operator.space), fd.TestFunction(operator.space)
        product = fd.inner(trial, test) * fd.dx
        if isinstance(first := operator.first, LocalOperator):
            # The measures come from the form, which the solver's own are thus checked against.
            self._measures = self._on_pieces(fd.assemble(first.integral(sum(apart(test)))))
            self._rho = 0.0
            product = first.product(fd.inner(trial, test))
        pinned, values = state_pins(k, scheme)
        u, z = field(k.space, values if guess is None else guess), operator.field(control)
        condition = pinned_to(field(k.space, values), pinned)
        equation = equations.state_residual(k, u, z, fd.TestFunction(k.space)) == 0
        fd.solve(equation, u, condition, solver_parameters=NEWTON)
        # The mass matrix is diagonal, which the default direct solver takes minutes to find out.
        diagonal = {"ksp_type": "preonly", "pc_type": "jacobi"}
        riesz = riesz_options(product, diagonal)
        with own_tape(domain.mesh) as tape:
            fd.solve(equation, u, condition, solver_parameters=NEWTON)
            (self._solve,) = firedrake.adjoint.get_solve_blocks()
            value = fd.assemble(smooth_objective(k, u, z))
            variable = pyadjoint.Control(z, **riesz)
            self.functional = pyadjoint.ReducedFunctional(value, variable, tape=tape)
        self._state = replayed(u)

    def value(self, control: Array) -> float:
        """Replay the tape."""
        cost = self.inner(self._rho / 2 * control, control)
        return float(self.functional(self.operator.field(control))) + cost

    def state(self) -> Array:
        """Return the state of the last replay."""
        return self._state().dat.data_ro.flatten()

    def derivatives(self, control: Array) -> Derivatives:
        """Replay the tape, then run it backwards."""
        value = self.value(control)
        gradient = self._in_l2(self.functional.derivative(**dual_options())) + self._rho * control
        return Derivatives(
            value, self.state(), self._solve.adj_state.dat.data_ro.flatten(), gradient
        )

    def hessian(self, direction: Array) -> Array:
        """Apply the Hessian, in L², at the control of the last call of `derivatives`."""
        product = self.functional.hessian(self.operator.field(direction), **dual_options())
        return self._in_l2(product) + self._rho * direction

    def inner(self, first: Array, second: Array) -> float:
        """Return the L² product of two controls."""
        return float(self.domain.comm.allreduce(np.sum(self._measures * first * second)))

    def norm(self, z: Array) -> float:
        """Return the L² norm of a control."""
        return float(np.sqrt(self.inner(z, z)))

    def _in_l2(self, derivative: fd.Cofunction) -> Array:
        return np.asarray(self._on_pieces(derivative) / self._measures)

    def _on_pieces(self, dual: fd.Cofunction) -> Array:
        """Apply the transpose of the map from a control to its Function."""
        parts = self.operator.parts.values()
        if isinstance(first := self.operator.first, LocalOperator):
            columns = dual.dat.data_ro.reshape(-1, len(parts)).T
            return np.concatenate([first.collect(column) for column in columns])
        sums = self.domain.comm.allreduce(self._forces @ dual.dat.data_ro.ravel())
        return np.asarray(sums[: len(self._measures)])

    @cached_property
    def _forces(self) -> Sparse:
        """The force of each amplitude alone. The chain rule thus needs none of the solver's."""
        numbers, force = np.arange(len(self._measures)), fd.Function(self.operator.space)
        rows = []
        for number in range(self.domain.comm.allreduce(len(numbers))):
            self.operator.write((numbers == number) * 1.0, force)
            rows.append(Sparse(force.dat.data_ro.reshape(1, -1)))
        return scipy.sparse.vstack(rows, format="csr")


def reduced_functional(
    problem: Problem, mesh: fd.MeshGeometry, *, scheme: str = "consistent"
) -> pyadjoint.ReducedFunctional:
    """Return J less its L¹ term as a function of the control z, on a tape of its own.

    u(z) solves the discrete state equation of `scheme`. The bounds are left out, and with them
    `control_region`. The control starts at zero, or at the bound nearest to it.
    """
    with posed(problem, mesh) as (problem, domain, _):
        with together(domain.comm) as same:
            check_scheme(scheme, problem)
            same["scheme"] = scheme
        if scheme == AUTO:
            raise InputError(
                "scheme='auto' chooses by solving, which reduced_functional does not do. Pass "
                "solution.scheme."
            )
        if isinstance(problem.control, Actuators):
            raise InputError(
                "reduced_functional cannot take Actuators, whose amplitudes are no Function. "
                "verify checks their gradient, and without them the control is their force."
            )
        system, guess = System(replace(problem, sparsity="spacetime"), domain, scheme), None
        control = system.control.penalty.nearest_to_zero()
        if system.has_fronts:
            guess = np.nan_to_num(march(system.windows(control))[0])
        try:
            return Taped(system.coefficients, scheme, control, guess).functional
        except fd.ConvergenceError as error:
            raise InputError(
                "problem: Newton's method finds no state for the control nearest to zero, so there "
                "is nothing to tape. The state may blow up, or the mesh be too coarse in time."
            ) from error
