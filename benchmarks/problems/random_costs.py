"""The seeded random problems, with other costs than the distance to a target in Q."""

from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np

import stcontrol as stc
from problems.random_controls import with_a_control
from problems.random_problems import Case, random_case
from stcontrol.mesh.domain import Domain

COSTS = "sensors", "gaps", "wall", "last time", "overheating", "outliers", "quartic", "weight"


def with_costs(seed: int) -> Case:
    """Return the case with this seed, for the default scheme. The costs take turns.

    Each is about as large as the tracking term. Two problems in five have a control that can be
    built, a third have slow diffusion, and one in 25 has d = 3.
    """
    rng, kind, d = np.random.default_rng([seed, 8]), COSTS[seed % len(COSTS)], 3 * (seed % 25 == 24)
    number = int(rng.integers(10**6))
    is_built = rng.random() < 0.4
    case = with_a_control(number, d) if is_built else random_case(number, False, seed % 3 == 2, d)
    problem, (*sides, duration) = case.problem, Domain.of(case.mesh).lengths
    target, height = problem.target, fd.Constant(case.sizes[0])
    width, strength = fd.Constant(rng.uniform(0.2, 1)), fd.Constant(10 ** rng.uniform(0, 2))
    side, span = fd.Constant(sides[0]), fd.Constant(duration)

    def square(u: Any, x: Any, t: Any) -> Any:
        return ((u - target(x, t)) / height) ** 2

    def alone(density: Any, size: Any = 1, **where: Any) -> dict[str, Any]:
        cost = stc.Cost(lambda u, x, t: size * height**2 * density(square(u, x, t)), **where)
        return {"target": None, "costs": [cost]}

    changes: dict[str, Any]
    if kind in ("sensors", "gaps"):
        changes = {"target": None, "costs": [_sensors(case, rng, 0.2 * (kind == "gaps"))]}
    elif kind == "wall":
        walls = problem.boundary
        if not isinstance(walls, dict):
            walls = dict.fromkeys(range(1, 2 * len(sides) + 1), walls)
        walls = walls | {2: stc.Neumann()} if isinstance(walls[2], stc.Dirichlet) else walls
        changes = alone(lambda s: s / 2, side, wall=2) | {"boundary": walls}
    elif kind == "last time":
        changes = alone(lambda s: fd.sqrt(1 + s) - 1, span, final=True)
    elif kind == "overheating":
        changes = {
            "costs": [stc.Cost(lambda u: strength * fd.max_value(u - width * height / 2, 0) ** 2)]
        }
    elif kind == "outliers":  # Cauchy's loss, which is not convex.
        changes = alone(lambda s: width**2 * fd.ln(1 + s / width**2) / 2)
    elif kind == "quartic":
        changes = alone(lambda s: s**2)
    else:
        changes = {"target_weight": lambda x, t: strength * (x[0] / side * t / span) ** 2}
    description = f"{kind}: {case.description.replace(' paper ', ' auto ')}"
    return replace(case, problem=problem.replace(**changes), scheme="auto", description=description)


def _sensors(case: Case, rng: np.random.Generator, gaps: float) -> stc.Sensors:
    """Return noisy readings of the target at uneven times, of which this share is missing."""
    domain, count = Domain.of(case.mesh), int(rng.choice([1, 3, 12, 50]))
    *sides, duration = domain.lengths
    points = rng.uniform(0.05, 0.95, (count, len(sides))) * sides
    times = np.sort(rng.uniform(-0.1, 1.1, rng.integers(20, 200))) * duration
    values = np.array([[float(case.problem.target(x, t)) for x in points] for t in times[::10]])
    values = np.column_stack([np.interp(times, times[::10], k) for k in values.T])
    values += 0.02 * case.sizes[0] * rng.standard_normal(values.shape)
    values[rng.random(values.shape) < gaps] = np.nan
    return stc.Sensors(points, times, values, weight=np.prod(sides) / count)
