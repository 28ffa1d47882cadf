"""How the norm of directional sparsity changes within a group of cells or facets.

There z = Proj(−s p), with s = (1 − θ)/ρ, and θ = μ/‖p‖ while no bound is met. A discrete group has
one s. In truth each time, or each place, has its own. The term μ ‖z‖ has the density
(1/s − ρ) z²/2 + μ² s/(2θ), which is least at the right s.
"""

from collections.abc import Iterator
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..backend.numbering import with_halo
from ..mesh.functions import field
from ..optimality.kinds.mesh_control import MeshControl
from ..optimality.unknowns import Array

_NUDGE = 1e-4


class Slope(NamedTuple):
    """s, and the `cost` μ² s/(2θ) that comes with it."""

    s: Expr
    cost: Expr


def control_at(control: MeshControl, p_mean: Array, deviations: list[Array]) -> list[Array]:
    """Return z where p̄ has each of these deviations. A group's norm counts them all at once."""
    if control.groups is None or not control.is_local:
        return [control.project(p_mean + k) for k in deviations]
    squares = p_mean**2 + sum(k**2 for k in deviations) / len(deviations)
    slope = control.slopes(np.copysign(np.sqrt(squares), p_mean))
    return [np.clip(-slope * (p_mean + k), *control.bounds) for k in deviations]


def slopes(control: MeshControl, p_mean: Array) -> Iterator[tuple[int, tuple[Slope, Slope]]]:
    """Yield each component that has such groups, with the true slope and the discrete one."""
    if (groups := control.groups) is None or not control.is_local:
        return
    squares = groups.means(control.allowed(p_mean) ** 2)[groups.numbers]
    mu = groups.means(control.mu)[groups.numbers]

    def theta_for(scale: float) -> Array:
        slope = control.slopes(scale * p_mean)
        when_off = mu / np.maximum(scale * np.sqrt(squares), 1e-6 * mu + 1e-300)
        return np.maximum(np.where(slope > 0, 1 - control.rho * slope, when_off), 1e-12)

    # θ falls with this power of ‖p‖, which bounds make less than 1.
    power = np.clip(np.log((theta := theta_for(1)) / theta_for(1 + _NUDGE)) / _NUDGE, 0, 1)
    nodal, on_pieces = {}, []
    for c, pieces, own in control.each(squares):
        weights = np.maximum(pieces.shared_out(pieces.measures), 1e-300)
        nodal[c] = field(pieces.domain.p1, pieces.shared_out(pieces.measures * own) / weights)
        on_pieces.append(
            with_halo(pieces.domain.p1, nodal[c].dat.data_ro)[pieces.vertices].mean(axis=1)
        )
    middle = groups.means(np.concatenate(on_pieces))[groups.numbers]
    inverse = np.divide(1, squares, out=np.zeros(len(squares)), where=squares > 1e-9 * middle)
    most = 1 - control.rho * control.slopes(0 * p_mean)  # Bounds may keep ‖z‖ away from zero.
    arrays = np.broadcast_arrays(control.rho, mu, theta, most, power, middle, inverse)
    for c, pieces, own in control.each(np.column_stack(arrays)):
        rho_c, mu_c, theta_c, most_c, power_c, middle_c, inverse_c = map(pieces.function, own.T)
        growth = ufl.max_value(1 + (nodal[c] - middle_c) * inverse_c, 0.01)
        true = ufl.min_value(theta_c * growth ** (-power_c / 2), ufl.max_value(most_c, 1e-12))
        yield c, (_slope(true, rho_c, mu_c), _slope(theta_c, rho_c, mu_c))


def _slope(theta: Expr, rho: fd.Function, mu: fd.Function) -> Slope:
    s = ufl.max_value(1 - theta, 1e-30) / rho
    return Slope(s, mu**2 * s / (2 * theta))
