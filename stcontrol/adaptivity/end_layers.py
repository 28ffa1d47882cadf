"""Layers at the first and the last time that are thinner than the cells there.

Where the control is free, a defect in u(0) = u₀ or in c p(T) = w (u − u_T) dies away at the rate
λ = √(χ slope) / c, which is 1/(c√ρ) on cells. A mesh with λh > 1 shows no trace of such a layer
but the defect itself, since those conditions hold only weakly.
"""

from collections.abc import Callable

import firedrake as fd
import numpy as np
from ufl import Form

from ..optimality.costs.density import Density
from ..optimality.equations import first_jump
from ..optimality.system import System, unknowns_in
from ..optimality.unknowns import Array, Unknowns, by_node


def end_layers(system: System, assembled: Callable[[Form], Array]) -> tuple[Array, Array]:
    """Return what they add to ‖u − u_h‖² and to J − J_h, at each owned vertex."""
    k, domain, operator = system.coefficients, system.domain, system.control.operator
    jumps, areas = Form([]), Form([])
    tests = unknowns_in(fd.TestFunction(system.space))
    finals = [
        cost for cost in k.objective.further if isinstance(cost, Density) and cost.given.final
    ]
    for cost in finals:
        jumps -= cost.derivative(system.at.state, tests.adjoint)
    transports = k.transports(system.iterate.u)
    first = first_jump(k, system.at.state, system.z)
    for (c, u, p, v, q, jump), now in zip(
        k.each(*system.at, *tests, first), transports, strict=True
    ):
        last = now.capacity * p
        if c.terminal_target is not None:
            last -= c.terminal_weight * (u - c.terminal_target)
        jumps += c.on_face("start", jump * v, c.ds_data)
        jumps += c.on_face("end", last * q, c.ds_data)
        areas += c.on_face("start", v, c.ds_data) + c.on_face("end", q, c.ds_data)
    jump, area = assembled(jumps), assembled(areas)
    jump, area = np.where(area > 0, jump, 0), np.where(area > 0, area, 1)

    masses, count = system.masses, len(k.components)
    observed = by_node([domain.cell_load(c.is_observed) for c in k.components]) / masses
    for other in (cost for cost in k.objective.further if cost not in finals):
        observed += np.tile(other.weights, domain.owned)
    weight = np.tile(
        sum(
            (cost.weights * system.duration for cost in finals),
            np.array([c.part.final_weight for c in k.components]),
        ),
        domain.owned,
    )
    slope, entering = system.iterate.control.slope, np.ones(len(masses)) / system.stiffness
    block = np.abs(operator.load(slope * operator.means(entering))) * entering / masses
    capacity = by_node([domain.cell_load(now.capacities) for now in transports]) / masses
    rate = (np.sqrt(observed * block) / capacity)[:, None]
    step = 2 * masses[:, None] / area
    # A layer that the cells resolve is counted elsewhere, so its width 1/λ fades out.
    width = np.minimum(rate * step, 1) ** 2 * step / np.maximum(rate * step, 1)
    first, last = Unknowns.of(jump**2 / area * width / 2)
    decay = rate[:, 0] / (1 + weight * rate[:, 0])
    squares, change = first + last * decay**2, first - last * decay * rate[:, 0]
    return squares.reshape(-1, count).sum(axis=1), change.reshape(-1, count).sum(axis=1)
