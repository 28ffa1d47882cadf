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
from ..optimality.controls.directional import Directional
from ..optimality.controls.joined import MeshControl, Placed
from ..optimality.unknowns import Array

_NUDGE = 1e-4


class Shrinkage(NamedTuple):
    """s, and the `cost` μ² s/(2θ) that comes with it."""

    s: Expr
    cost: Expr


def control_at(control: MeshControl, p_mean: Array, deviations: list[Array]) -> list[Array]:
    """Return z where p̄ has each of these deviations. A group's norm counts them all at once."""
    penalty = control.penalty
    if not (isinstance(penalty, Directional) and _grouped(control)):
        return [penalty.project(p_mean + k) for k in deviations]
    squares = p_mean**2 + sum(k**2 for k in deviations) / len(deviations)
    s = penalty.shrinkage(np.copysign(np.sqrt(squares), p_mean))
    parts = control.operator.parts
    is_grouped = control.operator.join([float(k.is_local and bool(k.groups)) for k in parts])
    found = [np.clip(-s * (p_mean + k), *penalty.bounds) for k in deviations]
    if isinstance(is_grouped, float):
        return found
    return [
        np.where(is_grouped, z, penalty.project(p_mean + k))
        for z, k in zip(found, deviations, strict=True)
    ]


def shrinkages(
    control: MeshControl, p_mean: Array
) -> Iterator[tuple[int, tuple[Shrinkage, Shrinkage]]]:
    """Yield the place of each part that has such groups, with the true s and the discrete one."""
    penalty = control.penalty
    if not (isinstance(penalty, Directional) and (parts := _grouped(control))):
        return
    groups = penalty.groups
    squares = groups.means(penalty.feasible_descent(p_mean) ** 2)[groups.numbers]
    mu = groups.means(penalty.mu)[groups.numbers]

    def theta_for(scale: float) -> Array:
        s = penalty.shrinkage(scale * p_mean)
        when_off = mu / np.maximum(scale * np.sqrt(squares), 1e-6 * mu + 1e-300)
        return np.maximum(np.where(s > 0, 1 - penalty.rho * s, when_off), 1e-12)

    # θ falls with this power of ‖p‖, which bounds make less than 1.
    power = np.clip(np.log((theta := theta_for(1)) / theta_for(1 + _NUDGE)) / _NUDGE, 0, 1)
    nodal, on_pieces = {}, np.zeros(len(squares))
    for c, part in parts.items():
        pieces, own = part.operator, squares[part.pieces]
        weights = np.maximum(pieces.shared_out(pieces.measures), 1e-300)
        nodal[c] = field(pieces.domain.p1, pieces.shared_out(pieces.measures * own) / weights)
        corners = with_halo(pieces.domain.p1, nodal[c].dat.data_ro)[pieces.vertices]
        on_pieces[part.pieces] = corners.mean(axis=1)
    middle = groups.means(on_pieces)[groups.numbers]
    inverse = np.divide(1, squares, out=np.zeros(len(squares)), where=squares > 1e-9 * middle)
    most = 1 - penalty.rho * penalty.shrinkage(0 * p_mean)  # Bounds may keep ‖z‖ away from zero.
    arrays = np.broadcast_arrays(penalty.rho, mu, theta, most, power, middle, inverse)
    for c, part in parts.items():
        pieces, own = part.operator, np.column_stack(arrays)[part.pieces]
        rho_c, mu_c, theta_c, most_c, power_c, middle_c, inverse_c = map(pieces.function, own.T)
        growth = ufl.max_value(1 + (nodal[c] - middle_c) * inverse_c, 0.01)
        true = ufl.min_value(theta_c * growth ** (-power_c / 2), ufl.max_value(most_c, 1e-12))
        yield c, (_shrinkage(true, rho_c, mu_c), _shrinkage(theta_c, rho_c, mu_c))


def _grouped(control: MeshControl) -> dict[int, Placed]:
    return {i: k for i, k in enumerate(control.operator.parts) if k.is_local and k.groups}


def _shrinkage(theta: Expr, rho: fd.Function, mu: fd.Function) -> Shrinkage:
    s = ufl.max_value(1 - theta, 1e-30) / rho
    return Shrinkage(s, mu**2 * s / (2 * theta))
