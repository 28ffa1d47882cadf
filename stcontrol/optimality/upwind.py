"""The scheme "upwind": streamline upwind Petrov–Galerkin (SUPG) along (β, c) in space and time.

Within each cell it tests the state equation with v + τ (∂t v + β/c·∇ₓv).
The adjoint is its transpose, and so p̄ is the mean of that same expression in p. A component
without diffusion is tested like this in every scheme.

τ and β/c are those of the initial state, so the test functions do not depend on u. What a velocity
β(u) has gained since then is met by an artificial `viscosity`.
"""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..mesh.domain import Domain
from ..mesh.functions import field
from .laws import Laws
from .transport import Transport


def drift(domain: Domain, transport: Transport, growth: float) -> fd.Function:
    """Return τ (β/c, 1) on each cell, with τ = min(s / 2, max(c h² / 12κ, g Δt²)).

    s is the time in which the flow crosses the cell, and g the reaction's rate of `growth`. Where
    diffusion and that rate are resolved, τ is of second order, and so is what it changes.
    """
    extents = domain.cell_extents()
    velocity = transport.cell_velocity() / np.reshape(transport.capacities, (-1, 1))
    width, step = extents[:, :-1].max(axis=1), extents[:, -1]
    crossing = 1 / np.maximum(1 / step, np.max(np.abs(velocity) / extents[:, :-1], axis=1))
    tau = crossing / 2
    if transport.slowest:
        tau = np.minimum(tau, np.maximum(width**2 / (12 * transport.diffusivity), growth * step**2))
    space = domain.space((domain.dimension + 1,), is_cellwise=True)
    return field(space, tau[:, None] * np.column_stack([velocity, np.ones_like(tau)]))


def viscosity(domain: Domain, transport: Transport) -> Callable[[Laws], Expr]:
    """Return the function ν = |δ|² / √((2|δ|/h)² + (12κ/h²)²) of the laws, with δ = β(u) − β(u₀).

    That is h|δ|/2 in a shock, and of second order where diffusion is resolved.
    """
    width = domain.cell_extents(range(domain.dimension)).max(axis=1)
    squares, least = (
        field(domain.dg0, k) for k in (4 / width**2, (12 * transport.least / width**2) ** 2)
    )
    first = field(domain.space((domain.dimension,), is_cellwise=True), transport.cell_velocity())

    def of_the_laws(laws: Laws) -> Expr:
        gained = sum((now - before) ** 2 for now, before in zip(laws.velocity, first, strict=True))
        return gained / ufl.sqrt(squares * gained + least)

    return of_the_laws


def shifted(v: Expr, by: fd.Function | None) -> Expr:
    """Return the test function of a volume term."""
    return v if by is None else v + ufl.dot(by, ufl.grad(v))
