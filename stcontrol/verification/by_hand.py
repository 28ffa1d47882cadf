"""Adjoints, gradients and second derivatives from the forms and matrix that the solver uses."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ..mesh.functions import field
from ..optimality import equations
from ..optimality.controls.penalty import Linearised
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
    k = system.coefficients
    p, q = fd.Function(k.space), fd.TestFunction(k.space)
    residual = equations.adjoint_residual(k, field(k.space, state), p, q)
    pinned, load = (Unknowns.of(array).adjoint for array in (system.pinned, system.load))
    values, noise = solve_linear(residual, p, pinned, load)
    return Adjoint(values, k.control.operator.means(values), noise)


def second_derivative(
    system: System, state: Array, adjoint: Array, direction: Array
) -> tuple[Array, Array]:
    """Return δp̄ + ρ δz for the change δz of the control, and a sample of its round-off.

    With every piece active, Newton's matrix maps (δu, δp) to (∫ δz v, 0).
    """
    operator = system.control.operator
    system.move_to(Unknowns(state, adjoint).array())
    system.hold(Linearised(system.iterate.z, 0 * system.iterate.z))
    right = np.where(system.pinned, 0, Unknowns(operator.load(direction), 0.0).array())
    jacobian = Jacobian(system, {"ksp_type": "preonly", "pc_type": "lu"})
    matrix = jacobian.assemble()
    change = jacobian.solve(right, 0).values
    vector, product = matrix.createVecs()
    vector.array[:] = (change / system.units).ravel()
    matrix.mult(vector, product)
    correction = jacobian.solve(
        right - product.array_r.reshape(right.shape) * system.equation_units, 0
    ).values
    jacobian.free()
    dp_mean, noise = (
        operator.means(Unknowns.of(k).adjoint) for k in (change + correction, correction)
    )
    return dp_mean + system.control.penalty.rho * direction, noise
