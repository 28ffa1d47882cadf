"""Adjoints, gradients and second derivatives from the forms and matrix that the solver uses."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ..linear.solver import LinearSolver
from ..optimality.jacobian import Jacobian
from ..optimality.system import Array, System
from .direct import function, solve_linear


@dataclass(frozen=True)
class Adjoint:
    """A solution of an adjoint equation with its cell means, and the size of its round-off."""

    values: Array
    means: Array
    noise: Array


def solve_adjoint(system: System, state: Array) -> Adjoint:
    """Solve the system's adjoint equation for this state."""
    domain, forms = system.domain, system.forms
    p, q = fd.Function(domain.p1), fd.TestFunction(domain.p1)
    left_side = forms.adjoint_form(function(domain.p1, state), p, q)
    residual = left_side - sum(forms.adjoint_loads(q).values())
    values, noise = solve_linear(domain, residual, p, system.pinned[:, 1], system.load[:, 1])
    return Adjoint(values, domain.cell_means(values), noise)


def second_derivative(
    system: System, state: Array, adjoint: Array, direction: Array
) -> tuple[Array, Array]:
    """Return δp̄ + ρ δz for the change δz of the control, and a sample of its round-off.

    With every cell active, Newton's matrix maps (δu, δp) to (∫ δz v, 0).
    """
    domain = system.domain
    system.move_to(np.column_stack([state, adjoint]))
    system.gain.assign(0)
    load = function(domain.dg0, direction) * fd.TestFunction(system.space)[0] * system.forms.dx_mean
    right = np.where(system.pinned, 0, fd.assemble(load).dat.data_ro)
    matrix = Jacobian(system).assemble()
    solver = LinearSolver(domain, {"ksp_type": "preonly", "pc_type": "lu"}, print)
    change = solver.solve(matrix, right, 0).values
    vector, product = matrix.createVecs()
    vector.array[:] = change.ravel()
    matrix.mult(vector, product)
    correction = solver.solve(matrix, right - product.array_r.reshape(right.shape), 0).values
    solver.close()
    curvature = domain.cell_means((change + correction)[:, 1]) + system.problem.rho * direction
    return curvature, domain.cell_means(correction[:, 1])
