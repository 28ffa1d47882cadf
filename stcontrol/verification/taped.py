"""The state solve and J on pyadjoint's tape. Nothing hand-derived comes near it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import pyadjoint
from ufl import Form

from ..backend.versions import dual_options, riesz_options
from ..errors import InputError
from ..optimality.coefficients import Forms
from ..optimality.pins import check_scheme, state_pins
from ..optimality.system import Array
from ..optimality.walls import find_walls
from ..problem.posing import posed
from ..problem.problem import Problem
from ..ranks import together
from .direct import NEWTON, function, pin

# Importing firedrake.adjoint lets Firedrake's numbers be taped. It also replaces the working tape.
_users_tape = pyadjoint.get_working_tape()
import firedrake.adjoint  # noqa: E402

if _users_tape is not None:
    pyadjoint.set_working_tape(_users_tape)


def state_equation(forms: Forms, u: fd.Function, z: fd.Function, v: fd.Argument) -> Form:
    """Return the residual of the solver's state equation."""
    return forms.state_form(u, z, v) - sum(forms.state_loads(v).values())


def smooth_objective(forms: Forms, u: fd.Function, z: fd.Function) -> Form:
    """Return J less its L¹ term, written apart from the solver's J in order to check it."""
    error = u - forms.target
    form = 0.5 * forms.observed * error * error * forms.dx_data
    if forms.terminal_target is not None:
        miss = u - forms.terminal_target
        form += forms.on_face(forms.domain.at_end, 0.5 * forms.terminal_weight * miss * miss)
    return form + 0.5 * forms.rho * z * z * forms.dx_mean


@dataclass(frozen=True)
class Derivatives:
    """What pyadjoint found at one control. `gradient` is the L² representative in DG0."""

    value: float
    state: Array
    adjoint: Array
    gradient: Array


class Taped:
    """The smooth part of J as a function of the control, with arrays of owned values in and out.

    Every state solve starts from the state at the `control` that was taped.
    """

    def __init__(self, forms: Forms, scheme: str, control: Array, guess: Array | None) -> None:
        domain = self.domain = forms.domain
        self.volumes = np.array(
            fd.assemble(fd.TestFunction(domain.dg0) * forms.dx_mean).dat.data_ro
        )
        pinned, values = state_pins(forms, scheme)
        u = function(domain.p1, values if guess is None else guess)
        z = function(domain.dg0, control)
        condition = pin(domain, pinned, values)
        equation = state_equation(forms, u, z, fd.TestFunction(domain.p1)) == 0
        fd.solve(equation, u, condition, solver_parameters=NEWTON)
        # The mass matrix is diagonal, which the default direct solver takes minutes to find out.
        diagonal = {"ksp_type": "preonly", "pc_type": "jacobi"}
        riesz = riesz_options(domain.dg0, diagonal)
        with _own_tape(domain.mesh) as tape:
            fd.solve(equation, u, condition, solver_parameters=NEWTON)
            (self._solve,) = firedrake.adjoint.get_solve_blocks()
            value = fd.assemble(smooth_objective(forms, u, z))
            variable = pyadjoint.Control(z, **riesz)
            self.functional = pyadjoint.ReducedFunctional(value, variable, tape=tape)
        self._state = u.block_variable

    def value(self, control: Array) -> float:
        """Replay the tape."""
        return float(self.functional(function(self.domain.dg0, control)))

    def state(self) -> Array:
        """Return the state of the last replay."""
        return np.array(self._state.saved_output.dat.data_ro)

    def derivatives(self, control: Array) -> Derivatives:
        """Replay the tape, then run it backwards."""
        value = self.value(control)
        gradient = self.functional.derivative(**dual_options()).dat.data_ro / self.volumes
        return Derivatives(
            value, self.state(), np.array(self._solve.adj_state.dat.data_ro), gradient
        )

    def hessian(self, direction: Array) -> Array:
        """Apply the Hessian, in L², at the control of the last call of `derivatives`."""
        product = self.functional.hessian(function(self.domain.dg0, direction), **dual_options())
        return np.asarray(product.dat.data_ro / self.volumes)

    def inner(self, first: Array, second: Array) -> float:
        """Return the L² product of two DG0 fields."""
        return float(self.domain.comm.allreduce(np.sum(self.volumes * first * second)))

    def norm(self, field: Array) -> float:
        """Return the L² norm of a DG0 field."""
        return float(np.sqrt(self.inner(field, field)))


def reduced_functional(
    problem: Problem, mesh: fd.MeshGeometry, *, scheme: str = "consistent"
) -> pyadjoint.ReducedFunctional:
    """Return J less its L¹ term as a function of a DG0 control z, on a tape of its own.

    u(z) solves the discrete state equation of `scheme`. The bounds are left out, and with them
    `control_region`. The control starts at zero, or at the bound nearest to it.
    """
    with posed(problem, mesh) as (problem, domain):
        with together(domain.comm) as same:
            check_scheme(scheme, problem)
            same["scheme"] = scheme
        domain.check_geometry()
        forms = Forms(problem, domain, find_walls(problem, domain))
        forms.assemble_loads()
        control = np.clip(np.zeros(domain.dg0.node_set.size), *forms.constraints.bounds)
        try:
            return Taped(forms, scheme, control, None).functional
        except fd.ConvergenceError as error:
            raise InputError(
                "problem: Newton's method finds no state for the control nearest to zero, so there "
                "is nothing to tape. The state may blow up, or the mesh be too coarse in time."
            ) from error


@contextmanager
def _own_tape(mesh: fd.MeshGeometry) -> Iterator[pyadjoint.Tape]:
    """Record on a new tape, then put back the user's tape and annotation state.

    A tape remembers the coordinates of a mesh and restores them in each replay. So this one gets a
    record of its own, or it would move the mesh back to where an earlier tape saw it.
    """
    users_record = mesh.block_variable
    mesh.create_block_variable()
    try:
        with pyadjoint.stop_annotating(), pyadjoint.set_working_tape(pyadjoint.Tape()) as tape:
            pyadjoint.continue_annotation()
            yield tape
    finally:
        mesh.block_variable = users_record
