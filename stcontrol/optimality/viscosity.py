"""The artificial diffusion by which the scheme "causal" keeps convection from making wiggles.

With β less what the mesh itself carries along, and the cell's extent h along it, κ gains

    ν = (κ⁴ + (|β| h / 2)⁴)^¼ − κ.

That is first-order upwinding above a Péclet number of 1, and falls as h⁴ below it. By Godunov's
theorem no linear scheme of a higher order keeps u in its range.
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


def fixed_viscosity(domain: Broken, transport: Transport) -> Expr | None:
    """Return ν on each cell, unless nothing flows."""
    if transport.velocity is None and domain.mesh_velocity is None:
        return None
    velocity = transport.cell_velocity() - _carried(domain, transport)
    points, cells = domain.geometry()
    along = [np.einsum("ij,ij->i", velocity, points[corner, :-1]) for corner in cells.T]
    half = (reduce(np.maximum, along) - reduce(np.minimum, along)) / 2
    return field(domain.dg0, _added(transport.least, half**4))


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


def _added(diffusion: Any, fourth_power: Any) -> Any:
    return (diffusion**4 + fourth_power) ** 0.25 - diffusion


def _carried(domain: Broken, transport: Transport) -> Array | float:
    if domain.mesh_velocity is None:
        return 0.0
    return np.reshape(transport.capacities, (-1, 1)) * domain.mesh_velocity
