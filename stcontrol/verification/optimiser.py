"""The check of the optimum itself, by an optimiser that sees only the taped functional."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import scipy.optimize

from ..errors import InputError
from ..mesh.functions import field
from ..mesh.levels import coarser_levels
from ..optimality.controls.directional import Directional
from ..optimality.costs.cost import Cost
from ..optimality.pins import TRANSPOSED, first_scheme
from ..optimality.system import System
from ..optimality.unknowns import Array
from ..problem.components import Each
from ..problem.controls import ControlKind, PerActuator
from ..problem.data import takes_the_state
from ..problem.problem import Problem, changed, controls, unconstrained
from ..ranks import shown
from ..solver import fewest_vertices
from .formula import project, sparse_cost
from .optimum import solve_to_round_off
from .paper_adjoint import WHY_A_GAP
from .report import FAIL, GAP, Check, at_most, not_made, relative
from .taped import Taped

_SAME = 1e-8
_MAX_EVALUATIONS = 400
# L-BFGS-B needs about ten times the root of the condition number in gradients.
_WORST_CONDITION = 100


def name_of(system: System) -> str:
    """Return the name of the check. L-BFGS-B cannot pass the kink of a group's norm."""
    return f"optimum by {'FISTA' if _has_groups(system) else 'L-BFGS-B'}"


def against_an_optimiser(system: System) -> list[Check]:
    """Compare the least J of Newton and of L-BFGS-B on a small convex version of the problem."""
    problem, changes, name = system.problem, [], name_of(system)
    if not system.is_linear:
        problem = _linear(system)
        changes.append(
            "without the reaction" if problem.components == 1 else "with a linear reaction"
        )
        if system.coefficients.ranges or system.control.operator.varies:
            changes.append("with coefficients that do not depend on u")
    if system.bounds or system.budget:
        problem = unconstrained(problem)
        changes.append("without state_bounds and budget")
    if curved := [k for k in system.objective.further if not _is_convex(k, system)]:
        kept = (
            given
            for given, k in zip(problem.costs, system.objective.further, strict=True)
            if k not in curved
        )
        is_observed = problem.target is not None
        target = [
            float(system.domain.largest(k.whole_target)) + 1 for k in system.coefficients.components
        ]
        problem = replace(
            problem, costs=tuple(kept), target=problem.target if is_observed else target
        )
        changes.append("without the costs that may not be convex")
    scheme = TRANSPOSED if system.scheme == "paper" else system.scheme
    convex = _smallest(problem, system, scheme)
    domain = convex.domain
    start = convex.iterate.z
    taped = Taped(convex.coefficients, scheme, start, None)
    if (factor := _curvature(taped, start) / _WORST_CONDITION) > 1:
        problem = _with_larger_rho(problem, factor)
        own = [k.rho or problem.rho for k in controls(problem)]
        changes.append(f"with rho raised to {shown(own if own[1:] else own[0])}")
        convex = System(problem, domain, scheme)
        taped = Taped(convex.coefficients, scheme, start, None)
    note = ", ".join([f"A convex problem on {domain.unbroken.p1.dim():,} vertices", *changes]) + "."

    if not solve_to_round_off(convex, convex.cold_start):
        return [Check(name, None, _SAME, FAIL, f"{note} Newton's method did not converge on it.")]
    minimise = _by_proximal_steps if _has_groups(convex) else _minimise
    least, finished = minimise(taped, convex, start)
    newton = _objective(convex)
    size = max(convex.magnitude, 1e-6 * convex.objective.scale)  # J may be round-off alone.
    checks = [at_most(name, relative(abs(least - newton), size), _SAME, note=note)]
    if checks[0].verdict == FAIL and not finished and least > newton:
        checks = [
            not_made(name, f"{note} The optimiser was still improving at its limit of steps.")
        ]
    if system.scheme == "paper":
        paper = System(problem, domain, "paper")
        if solve_to_round_off(paper, convex.iterate.values):
            gap = relative(abs(_objective(paper) - least), size)
            checks.append(Check("paper's optimum", gap, None, GAP, WHY_A_GAP))
    return checks


def _is_convex(cost: Cost, system: System) -> bool:
    """Return whether it is quadratic, and lacks nothing to be convex."""
    if not cost.is_quadratic:
        return False
    ones = field(cost.space, 1.0)
    lack = cost.lack_of_convexity(
        system.at.state, ones, ones, list(map(float, system.coefficients.sizes))
    )
    return lack.empty() or not fd.assemble(lack)


def _with_larger_rho(problem: Problem, factor: float) -> Problem:
    def raised(rho: Any) -> Any:
        if isinstance(rho, PerActuator):
            return list(map(raised, rho))
        return None if rho is None else float(f"{factor * float(rho):.0e}")

    own = [replace(k, rho=raised(k.rho)) for k in controls(problem)]
    return replace(problem, control=own, **changed(problem, "rho", raised))


def _held(system: System) -> list[ControlKind]:
    """Return the controls, with a mean for each gain or linear cost that depends on u."""
    found, u = list(controls(system.problem)), system.coefficients.between_data(with_target=True)
    for k in system.control.operator.parts:
        for name, values in zip(
            ("gain", "linear_cost"), k.feedback.tangent(u) if k.feedback else (), strict=False
        ):
            if takes_the_state(getattr(found[k.number], name)):
                weights = k.operator.carrier.measures
                total, measure = system.comm.allreduce(
                    np.array([weights @ values.mean(axis=1), weights.sum()])
                )
                mean: dict[str, Any] = {name: total / measure or 1.0}
                found[k.number] = replace(found[k.number], **mean)
    return found


def _linear(system: System) -> Problem:
    """Hold the laws and drop all reactions. A system keeps their mean slopes, to stay coupled."""

    def bare(boundary: Any) -> Any:
        if isinstance(boundary, Mapping):
            return {marker: bare(condition) for marker, condition in boundary.items()}
        return replace(boundary, reaction=None) if hasattr(boundary, "reaction") else boundary

    k, problem = system.coefficients, system.problem
    problem = replace(
        problem, reaction=None, control=_held(system), **changed(problem, "boundary", bare)
    )
    if k.ranges:
        held = [own.transport for own in k.components]
        numbers: dict[str, list[Any]] = {
            "capacity": [t.mean_capacity for t in held],
            "diffusion": [t.typical for t in held],
            "velocity": [None] * len(held),
        }
        for name, values in numbers.items():
            given = (getattr(own.part, name) for own in k.components)
            each = [
                new if takes_the_state(old) else old for old, new in zip(given, values, strict=True)
            ]
            problem = problem.replace(**{name: Each(each) if len(each) > 1 else each[0]})
    if problem.components == 1:
        return problem
    slopes = system.comm.allreduce(k.rates(k.between_data(with_target=True)).sum(axis=0))
    slopes /= system.domain.p1.dim()
    growth = max(-np.linalg.eigvals(slopes).real.min(), 0)
    matrix = fd.Constant(k.capacities[:, None] * (slopes + growth * np.eye(len(slopes))))
    return replace(
        problem,
        reaction=lambda u: [sum(matrix[c, a] * u[a] for a in range(len(u))) for c in range(len(u))],
    )


def _smallest(problem: Problem, system: System, scheme: str) -> System:
    """Return the problem on the coarsest level of the system's mesh that has its regions."""
    for level in coarser_levels(
        system.domain.unbroken, fewest=fewest_vertices(system), keeps_levels=system.is_causal
    ):
        with suppress(InputError):
            return System(problem, level.domain(), first_scheme(scheme, level.domain()))
    return System(problem, system.domain, scheme)


def _objective(system: System) -> float:
    costs = (fd.assemble(k.value(system.at.state)) for k in system.objective.costs)
    return float(sum(costs) + system.control.cost(system.iterate.z))


def _has_groups(system: System) -> bool:
    return isinstance(system.control.penalty, Directional)


def _curvature(taped: Taped, control: Array, steps: int = 1) -> float:
    """Estimate the largest curvature of the tracking term over ρ, by the power method."""
    taped.derivatives(control)
    root = np.sqrt(taped.rho)
    vector, size = np.ones_like(control), 0.0
    for _ in range(steps):
        image = taped.hessian(vector / root) / root - vector
        if not (size := taped.norm(image) / taped.norm(vector)):
            break
        vector = image / size
    return size


def _by_proximal_steps(taped: Taped, system: System, start: Array) -> tuple[float, bool]:
    """Return the J that FISTA reaches, and whether its steps have come to rest."""
    penalty = system.control.penalty
    assert isinstance(penalty, Directional)
    bound = 1.5 * _curvature(taped, start, steps=6)
    root, z, ahead, is_at_rest = np.sqrt(1 / (1 + bound)), start, start, False
    for _ in range(_MAX_EVALUATIONS):
        rho = (1 + bound) * penalty.rho
        new = project(penalty, taped.derivatives(ahead).gradient - rho * ahead, rho)
        is_at_rest = taped.norm(new - ahead) <= 1e-6 * root**2 * taped.norm(new)
        z, ahead = new, new + (1 - root) / (1 + root) * (new - z)
        if is_at_rest:
            break
    return taped.value(z) + sparse_cost(penalty, z), is_at_rest


def _minimise(taped: Taped, system: System, start: Array) -> tuple[float, bool]:
    """Return the least J that L-BFGS-B finds, and whether it stopped of its own accord.

    With z = y₊ − y₋ and y₊, y₋ ≥ 0 the L¹ term is linear. The unknowns are scaled so that their
    Euclidean product is that of L², and J so that it starts at 1. Every rank runs the optimiser
    on all unknowns, which is why the problem must be small.
    """
    comm = taped.domain.comm
    first = comm.exscan(len(start)) or 0
    mine = slice(first, first + len(start))

    def gathered(local: float | Array) -> Array:
        return np.concatenate(comm.allgather(np.broadcast_to(local, len(start))))

    penalty = system.control.penalty
    given = penalty.measures, penalty.rho, penalty.mu, *penalty.bounds
    volumes, rho, mu, a, b = map(gathered, given)
    first_value = float(taped.value(start) + volumes @ (mu * np.abs(gathered(start))))
    if not (initial := max(abs(first_value), system.magnitude)) or np.array_equal(a, b):
        return first_value, True
    scale, signs = np.sqrt(rho * volumes / initial), np.array([[1], [-1]])
    lower, upper = (np.ravel(np.maximum(ends, 0) * scale) for ends in ([a, -b], [b, -a]))

    def objective(unknowns: Array) -> tuple[float, Array]:
        parts = unknowns.reshape(2, -1) / scale
        found = taped.derivatives((parts[0] - parts[1])[mine])
        value = found.value + np.sum(mu * volumes * parts)
        gradient = (signs * gathered(found.gradient) + mu) * volumes / scale
        return value / initial, gradient.ravel() / initial

    result = scipy.optimize.minimize(
        objective,
        lower,
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(lower, upper),
        options={"ftol": 1e-14, "gtol": 0, "maxcor": 30, "maxfun": _MAX_EVALUATIONS},
    )
    return float(result.fun * initial), result.status != 1
