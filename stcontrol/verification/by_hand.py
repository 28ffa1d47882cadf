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
    noise_of_means: Array


def solve_adjoint(system: System, state: Array, z: Array) -> Adjoint:
    """Solve the system's adjoint equation for this state and its control."""
    k = system.coefficients
    p, q = fd.Function(k.space), fd.TestFunction(k.space)
    residual = equations.adjoint_residual(
        k, field(k.space, state), p, k.control.operator.field(z), q
    )
    pinned, load = (Unknowns.of(array).adjoint for array in (system.pinned, system.load))
    blocks = k.stored_heat.derivative(state) if k.stored_heat else ()
    values, noise = solve_linear(k, residual, p, pinned, load, blocks)
    return Adjoint(
        values,
        (control := k.control.at(Unknowns(state, values).array())).p_mean(values),
        noise,
        control.operator.means(noise),
    )


def second_derivative(
    system: System, state: Array, adjoint: Array, z: Array, direction: Array
) -> tuple[Array, Array]:
    """Return δp̄ + ρ δz for the change δz of the control, and a sample of its round-off.

    With every piece active, Newton's matrix maps (δu, δp) to what δz adds to the equations.
    """
    system.move_to(Unknowns(state, adjoint).array())
    system.hold(Linearised(z, 0 * z))
    right = np.where(system.pinned, 0, system.control.rows(direction))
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
    dp_mean, noise = map(system.control.change, (change + correction, correction))
    return dp_mean + system.control.penalty.rho * direction, noise
