"""The scheme "upwind": streamline upwind Petrov–Galerkin (SUPG) along (β, 1) in space and time.

Within each cell it tests the state equation with v + τ (∂t v + β·∇ₓv).
The adjoint is its transpose, and so p̄ is the mean of that same expression in p. A component
without diffusion is tested like this in every scheme.
"""

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..mesh.domain import Domain
from ..mesh.functions import field
from .transport import Transport


def drift(domain: Domain, transport: Transport, growth: float) -> fd.Function:
    """Return τ (β, 1) on each cell, with τ = min(s / 2, max(h² / 12κ, c Δt²)).

    s is the time in which the flow crosses the cell, and c the reaction's rate of `growth`. Where
    diffusion and that rate are resolved, τ is of second order, and so is what it changes.
    """
    extents, velocity = domain.cell_extents(), transport.cell_velocity()
    width, step = extents[:, :-1].max(axis=1), extents[:, -1]
    crossing = 1 / np.maximum(1 / step, np.max(np.abs(velocity) / extents[:, :-1], axis=1))
    tau = crossing / 2
    if transport.slowest:
        tau = np.minimum(tau, np.maximum(width**2 / (12 * transport.least), growth * step**2))
    space = domain.space((domain.dimension + 1,), is_cellwise=True)
    return field(space, tau[:, None] * np.column_stack([velocity, np.ones_like(tau)]))


def shifted(v: Expr, by: fd.Function | None) -> Expr:
    """Return the test function of a volume term."""
    return v if by is None else v + ufl.dot(by, ufl.grad(v))
