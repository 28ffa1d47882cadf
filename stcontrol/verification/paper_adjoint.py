"""The paper's adjoint equation by automatic differentiation, since no tape gives it."""

import firedrake as fd
import numpy as np

from ..mesh.functions import field
from ..optimality.coefficients import Coefficients
from ..optimality.equations import state_residual
from ..optimality.pins import state_pins
from ..optimality.unknowns import Array
from .direct import solve_linear
from .taped import smooth_objective

WHY_A_GAP = (
    "Expected, and no bug. The paper pins p at the last time, while the transpose of its state "
    "equation, which pyadjoint computes, pins p at the first. So the paper's p gives only an "
    "approximation of the discrete gradient. The other schemes have no such gap."
)


def automatic_adjoint(k: Coefficients, state: Array, control: Array) -> Array:
    """Return p that is zero at the last time and makes the Lagrangian stationary in u.

    UFL differentiates the state equation, with variations that vanish at the last time.
    """
    u, p, z = field(k.space, state), fd.Function(k.space), k.control.operator.field(control)
    lagrangian = state_residual(k, u, z, p) - smooth_objective(k, u, z)
    on_dirichlet_walls, _ = state_pins(k, "consistent")
    pinned = on_dirichlet_walls | np.repeat(k.domain.facets("end")[1], len(k.components))
    return solve_linear(k, fd.derivative(lagrangian, u), p, pinned, np.zeros_like(state))[0]
