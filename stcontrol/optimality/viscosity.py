"""How the scheme "causal" keeps convection from making wiggles.

β stands for the velocity less what the mesh itself carries along, and h for a cell's extent along
it. Above a Péclet number |β|h / 2κ of 1 the scheme turns into first-order upwinding, by the share

    φ = ν / (|β|h / 2),      ν = (κ⁴ + (|β|h / 2)⁴)^¼ − κ,

which falls as h³ below that. By Godunov's theorem no linear scheme of a higher order keeps u in its
range. The upwinding is Roe's N scheme, which has the least diffusion across the flow. A β that
depends on u, or a mesh with no edges along time, gets the diffusion ν in all directions.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..chunks import chunks
from ..mesh.broken import Broken
from ..mesh.functions import field
from .laws import Laws
from .transport import Transport
from .unknowns import Array

# s₀ of `leaning`. Steps that pass fewer than about half so many cells overshoot by under 1 %.
_OUTRUN = 6


class _Flow(NamedTuple):
    """β, |β|h / 2 and ν on each cell."""

    velocity: Array
    upwinding: Array
    viscosity: Array


def fixed_viscosity(domain: Broken, transport: Transport) -> Expr | None:
    """Return the diffusion that each cell gains, unless nothing flows."""
    if transport.velocity is None and domain.mesh_velocity is None:
        return None
    flow, d = _flow(domain, transport), domain.dimension
    if domain.edges is None or d == 1:
        return field(domain.dg0, flow.viscosity)
    (points, cells), tensors = domain.geometry(), np.zeros((len(flow.viscosity), d, d))
    chosen = np.flatnonzero((flow.viscosity > 0) & domain.on_faces.any(axis=1))
    for rows in (chosen[k] for k in chunks(len(chosen))):
        corners = points[cells[rows][domain.on_faces[rows]], :-1].reshape(-1, d + 1, d)
        shares = flow.viscosity[rows] / flow.upwinding[rows]
        tensors[rows] = shares[:, None, None] * _n_scheme(corners, flow.velocity[rows])
    return field(domain.space((d, d), is_cellwise=True), tensors)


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

    That is upwinding in time, for a flow that passes many cells in a step. σ = ½ makes a step two
    half steps of the implicit Euler method. With s = |β|²Δt / c(κ + ν), σ = ½ s² / (s² + s₀²).
    """
    if transport.velocity is None:
        return 0.0
    flow = _flow(domain, transport)
    spread = _OUTRUN * transport.capacities * (transport.least + flow.viscosity)
    reach = np.sum(flow.velocity**2, axis=1) * domain.cell_steps
    return np.asarray(0.5 * (reach / np.where(reach > 0, np.hypot(reach, spread), 1)) ** 2)


def _n_scheme(corners: Array, velocity: Array) -> Array:
    """Return the matrix D for which ∇v·D∇u turns Galerkin's convection into the N scheme.

    With kᵢ = β·∇hatᵢ, that gives each corner downstream kᵢ (uᵢ − u at the point of entry).
    """
    places = corners - corners.mean(axis=1, keepdims=True)
    edges = (places[:, 1:] - places[:, :1]).transpose(0, 2, 1)
    rates = np.linalg.solve(edges, velocity[..., None])[..., 0]
    rates = np.column_stack([-rates.sum(axis=1), rates])
    inflow, outflow = np.maximum(-rates, 0), np.maximum(rates, 0)
    entry = np.einsum("ci,cia->ca", inflow, places) / inflow.sum(axis=1, keepdims=True)
    return np.asarray(np.einsum("ci,cia,cib->cab", outflow, places, places - entry[:, None]))


def _flow(domain: Broken, transport: Transport) -> _Flow:
    velocity = transport.cell_velocity() - _carried(domain, transport)
    points, cells = domain.geometry()
    along = [np.einsum("ij,ij->i", velocity, points[corner, :-1]) for corner in cells.T]
    half = (reduce(np.maximum, along) - reduce(np.minimum, along)) / 2
    return _Flow(velocity, half, np.where(half > 0, _added(transport.least, half**4), 0))


def _added(diffusion: Any, fourth_power: Any) -> Any:
    return (diffusion**4 + fourth_power) ** 0.25 - diffusion


def _carried(domain: Broken, transport: Transport) -> Array | float:
    if domain.mesh_velocity is None:
        return 0.0
    return np.reshape(transport.capacities, (-1, 1)) * domain.mesh_velocity
