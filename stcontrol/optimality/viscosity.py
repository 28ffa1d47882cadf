"""The artificial diffusion by which the scheme "causal" keeps convection from making wiggles.

With β less what the mesh itself carries along, and the cell's extent h along it, κ gains

    ν = (κ⁴ + (|β| h / 2)⁴)^¼ − κ.

That is first-order upwinding above a Péclet number of 1, and falls as h⁴ below it. By Godunov's
theorem no linear scheme of a higher order keeps u in its range. Likewise in time: where the flow
passes many cells in a step, the step leans towards two half steps of the implicit Euler method.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..mesh.broken import Broken
from ..mesh.functions import field
from .laws import Laws
from .transport import Transport
from .unknowns import Array

# s₀. Above a Péclet number of 1, s is twice the cells that the flow passes in a step.
_OUTRUN = 6


def fixed_viscosity(domain: Broken, transport: Transport) -> Expr | None:
    """Return ν on each cell, unless nothing flows."""
    flow = _flow(domain, transport)
    return None if flow is None else field(domain.dg0, flow[1])


def varying_viscosity(domain: Broken, transport: Transport) -> Callable[[Laws], Expr]:
    """Return ν as a function of the laws, for a β that depends on u. h is the largest extent."""
    width = domain.cell_extents(range(domain.dimension)).max(axis=1)
    least, factor = (field(domain.dg0, k) for k in (transport.least, (width / 2) ** 4))
    space = domain.space((domain.dimension,), is_cellwise=True)
    carried = field(space, _carried(domain, transport))

    def of_the_laws(laws: Laws) -> Expr:
        square = sum((a - b) ** 2 for a, b in zip(laws.velocity, carried, strict=True))
        # Without diffusion the root would have no derivative at rest.
        return _added(least, ufl.max_value(factor * square**2, 1e-100))

    return of_the_laws


def leaning(domain: Broken, transport: Transport) -> Array | float:
    """Return the share σ ≤ ½ by which each cell's edge is tested more at its end than at its start.

    With s = |β|²Δt / c(κ + ν), which says how far a step outruns diffusion, σ = ½ s² / (s² + s₀²).
    """
    if transport.velocity is None or (flow := _flow(domain, transport)) is None:
        return 0.0
    velocity, viscosity = flow
    spread = _OUTRUN * transport.capacities * (transport.least + viscosity)
    reach = np.sum(velocity**2, axis=1) * domain.cell_steps
    return np.asarray(0.5 * (reach / np.where(reach > 0, np.hypot(reach, spread), 1)) ** 2)


def _flow(domain: Broken, transport: Transport) -> tuple[Array, Array] | None:
    """Return β beside the mesh and ν on each cell, unless nothing flows."""
    if transport.velocity is None and domain.mesh_velocity is None:
        return None
    velocity = transport.cell_velocity() - _carried(domain, transport)
    points, cells = domain.geometry()
    along = [np.einsum("ij,ij->i", velocity, points[corner, :-1]) for corner in cells.T]
    half = (reduce(np.maximum, along) - reduce(np.minimum, along)) / 2
    return velocity, _added(transport.least, half**4)


def _added(diffusion: Any, fourth_power: Any) -> Any:
    return (diffusion**4 + fourth_power) ** 0.25 - diffusion


def _carried(domain: Broken, transport: Transport) -> Array | float:
    if domain.mesh_velocity is None:
        return 0.0
    return np.reshape(transport.capacities, (-1, 1)) * domain.mesh_velocity
