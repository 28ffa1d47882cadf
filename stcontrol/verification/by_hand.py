"""Adjoints, gradients and second derivatives from the forms and matrix that the solver uses."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ..mesh.functions import field
from ..optimality import equations
from ..optimality.jacobian import Jacobian
from ..optimality.system import System
from ..optimality.unknowns import Array, Unknowns
from .direct import solve_linear


@dataclass(frozen=True)
class Adjoint:
    """A solution of an adjoint equation with its means p̄, and the size of its round-off."""

    values: Array
    means: Array
    noise: Array


def solve_adjoint(system: System, state: Array) -> Adjoint:
    """Solve the system's adjoint equation for this state."""
    domain, k = system.domain, system.coefficients
    p, q = fd.Function(domain.p1), fd.TestFunction(domain.p1)
    left_side = equations.adjoint_form(k, field(domain.p1, state), p, q)
    residual = left_side - sum(equations.adjoint_loads(k, q).values())
    values, noise = solve_linear(
        domain, residual, p, Unknowns.of(system.pinned).adjoint, Unknowns.of(system.load).adjoint
    )
    return Adjoint(values, k.control.means(values), noise)


def second_derivative(
    system: System, state: Array, adjoint: Array, direction: Array
) -> tuple[Array, Array]:
    """Return δp̄ + ρ δz for the change δz of the control, and a sample of its round-off.

    With every piece active, Newton's matrix maps (δu, δp) to (∫ δz v, 0).
    """
    control = system.control
    system.move_to(Unknowns(state, adjoint).array())
    system.hold(system.z, 0 * system.gain)
    right = np.where(system.pinned, 0, Unknowns(control.load(direction), 0.0).array())
    jacobian = Jacobian(system, {"ksp_type": "preonly", "pc_type": "lu"})
    matrix = jacobian.assemble()
    change = jacobian.solve(right, 0).values
    vector, product = matrix.createVecs()
    vector.array[:] = change.ravel()
    matrix.mult(vector, product)
    correction = jacobian.solve(right - product.array_r.reshape(right.shape), 0).values
    jacobian.free()
    dp_mean, noise = (
        control.means(Unknowns.of(k).adjoint) for k in (change + correction, correction)
    )
    return dp_mean + control.rho * direction, noise
