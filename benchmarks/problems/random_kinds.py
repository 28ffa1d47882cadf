"""The seeded random problems, with the further kinds of control and the default scheme."""

from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np

import stcontrol as stc
from problems.random_problems import Case, random_case
from stcontrol.mesh.domain import Domain

KINDS = "gain of u", "linear cost", "steady", "initial", "value", "sprays", "steady wall", "several"


def with_further_controls(seed: int) -> Case:
    """Return the case with this seed. The kinds take turns, and every third has slow diffusion.

    Each control is about as dear and as strong as that on the cells. One in 25 has d = 3.
    """
    rng, kind = np.random.default_rng([seed, 7]), KINDS[seed % len(KINDS)]
    is_on_columns = kind in ("steady", "steady wall", "several")
    number = 2 * int(rng.integers(10**6)) + (0 if is_on_columns else int(rng.integers(2)))
    case = random_case(number, is_slow=seed % 3 == 2, d=3 * (seed % 25 == 24))
    problem, (*sides, duration) = case.problem, Domain.of(case.mesh).lengths
    walls = problem.boundary
    walls = walls if isinstance(walls, dict) else dict.fromkeys(range(1, 2 * len(sides) + 1), walls)
    height, slope = fd.Constant(case.sizes[0]), fd.Constant(rng.uniform(-1, 1))
    conductance = problem.diffusion / sides[0] + (problem.diffusion / duration) ** 0.5

    def costs(force: float, density: float) -> dict[str, Any]:
        """For a control whose value 1 gives this mean force, and whose measure is |Q| / density."""
        return {
            "rho": problem.rho * force**2 * density,
            "mu": problem.mu * force * density,
            "bounds": tuple(None if k is None else k / force for k in problem.bounds),
        }

    def gain(u: Any) -> Any:
        return 1 + slope * u / height

    def control(name: str) -> Any:
        if name == "gain of u":
            return stc.CellControl(gain, **costs(1, 1))
        if name == "linear cost":  # It takes at most half of the target's convexity.
            price = fd.Constant(rng.uniform(-0.7, 0.7) * problem.rho**0.5)
            return stc.CellControl(linear_cost=lambda u: price * u, **costs(1, 1))
        if name == "steady":
            return stc.CellControl(steady=True, **costs(1, 1))
        if name == "initial":
            return stc.InitialControl(**costs(1 / duration, duration))
        if name == "value":
            walls[1] = walls[1] if isinstance(walls[1], stc.Dirichlet) else stc.Dirichlet()
            return stc.WallControl(1, **costs(conductance / sides[0], sides[0]))
        walls[2] = stc.Neumann() if isinstance(walls[2], stc.Dirichlet) else walls[2]
        if name == "steady wall":
            return stc.WallControl(2, steady=True, **costs(1 / sides[0], sides[0]))
        width = fd.Constant(sides[-1])
        shapes = [lambda x: x[-1] / width, lambda x: 1.5 - x[-1] / width]
        steps = int(rng.integers(1, 6))
        return stc.Actuators(shapes, steps, 2, gain, **costs(1 / sides[0], np.prod(sides)))

    names = (
        [kind]
        if kind != "several"
        else [["gain of u", "steady"][seed // 8 % 2], "initial", "value"]
    )
    problem = problem.replace(control=list(map(control, names)), boundary=walls)
    description = f"{kind}: {case.description.replace(' paper ', ' auto ')}"
    changes: dict[str, Any] = {"scheme": "auto", "energy": 10 ** rng.uniform(-3, 7)}
    return replace(case, problem=problem, description=description, **changes)
