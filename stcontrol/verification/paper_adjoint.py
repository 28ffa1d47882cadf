"""The paper's adjoint equation by automatic differentiation, since no tape gives it."""

import firedrake as fd
import numpy as np

from ..optimality.coefficients import Forms
from ..optimality.pins import state_pins
from ..optimality.system import Array
from .direct import function, solve_linear
from .taped import smooth_objective, state_equation

WHY_A_GAP = (
    "Expected, and no bug. The paper pins p at the last time, while the transpose of its state "
    "equation, which pyadjoint computes, pins p at the first. So the paper's p gives only an "
    "approximation of the discrete gradient. scheme='consistent' has no such gap."
)


def automatic_adjoint(forms: Forms, state: Array) -> Array:
    """Return p that is zero at the last time and makes the Lagrangian stationary in u.

    UFL differentiates the state equation, with variations that vanish at the last time.
    """
    domain = forms.domain
    u, p, z = function(domain.p1, state), fd.Function(domain.p1), fd.Function(domain.dg0)
    lagrangian = state_equation(forms, u, z, p) - smooth_objective(forms, u, z)
    on_dirichlet_walls, _ = state_pins(forms, "consistent")
    at_the_end = np.asarray(domain.facets(domain.at_end)[1])
    pinned = on_dirichlet_walls | at_the_end
    return solve_linear(domain, fd.derivative(lagrangian, u), p, pinned, np.zeros_like(state))[0]
