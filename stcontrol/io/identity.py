"""Tell whether two runs solve the same problem on the same mesh.

Users' functions cannot be compared, so their effects are: a few weighted sums of the discrete
equations. Those do not depend on the numbering, and so not on the number of MPI ranks.
"""

from typing import Any

import firedrake as fd
import numpy as np

from ..mesh.functions import field
from ..optimality.controls.kinds import fixed_gain
from ..optimality.controls.penalty import Piecewise
from ..optimality.mesh_data import assembled
from ..optimality.system import System
from ..optimality.unknowns import Array, Unknowns
from ..problem.controls import CellControl
from ..problem.problem import controls, sparsity_of

_PROBES = 4
_ROUND_OFF = 1e-11
VERSION = "identity_version"


def identity(system: System, **settings: object) -> dict[str, Any]:
    """Return JSON values, each under the name of what it depends on."""
    return {VERSION: 3} | effects(system, system.coefficients.sizes, settings, is_first=False)


def effects(
    system: System, sizes: Array, settings: dict[str, object], *, is_first: bool
) -> dict[str, Any]:
    """Probe a system with states of these `sizes`.

    An identity that `is_first` has neither the offsets, nor the sign of B.
    """
    domain, problem = system.domain, system.problem
    operator, penalty = system.control.operator, system.control.penalty
    points = domain.owned_vertices()
    # Waves with unrelated lengths, so that no symmetry of a datum hides it.
    numbers = np.sqrt(np.arange(1, 1 + _PROBES * points.shape[1]) ** 3 + 0.5).reshape(-1, _PROBES)
    waves = np.sin(((points - domain.lower) / domain.lengths) @ numbers + np.arange(1, 1 + _PROBES))

    at_nodes = np.stack([np.roll(waves, -c, axis=1) * k for c, k in enumerate(sizes)], axis=1)
    at_nodes = at_nodes.reshape(-1, _PROBES)

    def sums(
        values: Array, weights: Array = waves, is_nodal: bool = True
    ) -> dict[str, list[float]]:
        values = np.nan_to_num(np.column_stack([values]).astype(float), posinf=0, neginf=0)
        if is_nodal:  # Each component gets its own sums.
            values = values.reshape(len(waves), values.shape[1] * problem.components)
        sizes = np.repeat(np.abs(values).sum(axis=0), _PROBES)
        both = domain.comm.allreduce(np.array([(values.T @ weights).ravel(), sizes]))
        return {"sums": both[0].tolist(), "sizes": both[1].tolist()}

    def piecewise(values: Piecewise) -> Any:
        if isinstance(values, float):
            return None if np.isinf(values) else values
        weights = np.column_stack([operator.means(wave) for wave in at_nodes.T])
        return sums(np.column_stack([values, np.isinf(values)]), weights, is_nodal=False)

    responses = []
    for amplitude in (0.1, 3, 100):
        system.move_to(Unknowns(amplitude * at_nodes[:, 0], 0.0).array())
        responses.append(Unknowns.of(system.residual() + system.load))
    system.move_to(system.cold_start)
    load, cold = Unknowns.of(system.load), Unknowns.of(system.cold_start)
    # The load alone would name the target when only the offset differs.
    k = system.coefficients
    offset, q = field(k.space, k.nodal_offset), fd.TestFunction(k.space)
    of_the_offset = sum(
        assembled(cost.derivative(offset, q), domain) for cost in k.objective.misfits
    )
    wanted = load.adjoint - np.ravel(of_the_offset)
    first, *others = controls(problem)
    is_plain = isinstance(first, CellControl) and not others and problem.controlled == (0,)
    is_plain = is_plain and isinstance(fixed_gain(first), float) and fixed_gain(first) == 1
    is_plain = is_plain and not first.is_steady
    sparsities = [sparsity_of(problem, k) for k in controls(problem)]
    rho: Any = problem.rho if first.rho is None and not others else piecewise(penalty.rho)
    likely = Unknowns(k.between_data(with_target=True), at_nodes[:, 1]).array()
    has_feedback = any(own.feedback for own in operator.parts)
    probe = operator.means(at_nodes[:, 0])
    if not is_first and not is_plain:  # Waves on the pieces, since B Bᵀ has no sign.
        places = (operator.centres() - domain.lower) / domain.lengths
        probe = np.sin(places @ numbers[:, 0] + 1) + probe / (domain.largest(probe) or 1) / 4
    states = k.between_data(with_target=True), *(a * at_nodes[:, 0] for a in (0, 0.1, 3, 100))
    pulls = [
        sum(cost.gradient_at(u) for cost in k.objective.further) for u in states if problem.costs
    ]
    given = [load.state, cold.state, system.pinned] + [system.origin[:, 0]] * (not is_first)
    vertices = slice(None) if domain.twins is None else domain.twins[:, 0]
    given += [k.stored_heat.initial] if k.stored_heat else []
    return {
        "components": None if problem.components == 1 else problem.components,
        "sparsity": None if set(sparsities) == {"spacetime"} else ", ".join(sparsities),
        "gain or linear_cost": piecewise(system.control.at(likely).p_mean(at_nodes[:, 1]))
        if has_feedback
        else None,
        "control or controlled": None if is_plain else sums(operator.load(probe)),
        "rho": list(rho) if isinstance(rho, tuple) else rho,
        "mu": piecewise(penalty.mu),
        "bounds or control_region, from below": piecewise(k.control.penalty.bounds[0]),
        "bounds or control_region, from above": piecewise(k.control.penalty.bounds[1]),
        "state_bounds": system.bounds
        and sums(
            np.column_stack(
                [*(system.bounds.limits + system.origin[:, 0]), *np.isinf(system.bounds.limits)]
            )
        ),
        "budget": system.budget and system.budget.limit,
        **settings,
        "mesh": [domain.unbroken.p1.dim(), domain.dg0.dim()],
        "mesh's coordinates": sums(points[vertices], waves[vertices], is_nodal=False),
        "scheme": system.scheme,
        "costs": sums(np.column_stack(pulls)) if pulls else None,
        "target, terminal_target, or their region or weight": sums(wanted),
        "source, initial or boundary": sums(np.column_stack(given)),
        "reaction, diffusion, velocity, boundary or the mesh's cells": sums(
            np.transpose([k.state for k in responses])
        ),
        # Beyond their range the responses say nothing of them.
        "capacity, diffusion or velocity": k.ranges
        and sums(k.ranges.values(k.between_data(with_target=True)), is_nodal=False),
        "observation_region or terminal_weight": sums(responses[0].adjoint),
    }


def difference(ours: dict[str, Any], theirs: dict[str, Any]) -> str | None:
    """Return the name of the first thing in which two identities differ."""
    for name, value in ours.items():
        other = theirs.get(name)
        if isinstance(value, dict) and isinstance(other, dict):
            sizes = np.maximum(value["sizes"], other["sizes"])
            allowed = value.get("tolerance", _ROUND_OFF) * sizes
            if np.any(np.abs(np.subtract(value["sums"], other["sums"])) > allowed):
                return name
        elif value != other:
            return name
    return None
