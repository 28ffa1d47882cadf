"""The seeded random problems, with a control that can be built."""

from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np

import stcontrol as stc
from problems.random_problems import Case, random_case
from stcontrol.mesh.domain import Domain
from stcontrol.mesh.levels import with_shorter_steps


def with_a_control(seed: int, d: int = 0) -> Case:
    """Return the case of this seed with a wall control, actuators or directional sparsity.

    The weights and the bounds are converted, so that the control is about as dear and as strong.
    Every third case has slow diffusion and a small ρ.
    """
    case, rng = random_case(seed, is_slow=seed % 3 == 2, d=d), np.random.default_rng([seed, 1])
    problem, (*sides, duration) = case.problem, Domain.of(case.mesh).lengths
    kind = str(rng.choice(["wall", "actuators", "cells"][: 2 if seed % 2 else 3]))
    sparsities = ["space", "time"] + ["spacetime"] * 2 * (kind != "cells")
    is_jittered = seed % 2 and kind == "wall"
    sparsity = "spacetime" if is_jittered else str(rng.choice(sparsities))
    changes: dict[str, Any] = {"sparsity": sparsity}
    extent, reach, density = np.prod(sides), 1.0, 1.0
    if kind == "wall":
        markers = 1 + rng.choice(2 * len(sides), rng.integers(1, 3), replace=False)
        extent = sum(np.prod(sides) / sides[(marker - 1) // 2] for marker in markers)
        reach, density = extent / np.prod(sides), np.prod(sides) / extent
        changes |= _on_walls(problem, markers.tolist(), sides, rng)
    elif kind == "actuators":
        count, width = int(rng.choice([1, 2, 3, 5, 12])), rng.uniform(0.1, 0.4)
        shapes = [_bump(rng.uniform(0, 1, len(sides)), width, sides) for _ in range(count)]
        steps = [None, None, int(rng.integers(2, 40))][rng.integers(3)]
        changes["control"], extent = stc.Actuators(shapes, steps), count
        reach, density = count * (width * np.pi**0.5) ** len(sides), np.prod(sides) / count
    span = {"spacetime": 1, "space": duration, "time": extent}[sparsity]
    changes |= {
        "rho": problem.rho * reach**2 * density,
        "mu": problem.mu * reach * density * span**0.5,
        "bounds": tuple(None if bound is None else bound / reach for bound in problem.bounds),
    }
    description = f"{kind} {sparsity} {case.description}"
    return replace(case, problem=replace(problem, **changes), description=description)


def replayed(case: Case, solution: stc.Solution) -> float:
    """Return J for the solution's control on the same Ω, with four times the steps in time."""
    problem, control = case.problem, solution.control
    if isinstance(problem.control, stc.Actuators):
        actuators = replace(problem.control, steps=solution.times)
        problem, control = replace(problem, control=actuators), solution.amplitudes
    mesh = with_shorter_steps(Domain.of(case.mesh), 4).mesh
    scheme = "paper" if case.scheme == "paper" else "auto"
    state = stc.simulate(problem, mesh, control, scheme=scheme, progress=False)
    return solution.objective - solution.terms["target"] + _tracking(problem, state)


def _tracking(problem: Any, state: fd.Function) -> float:
    domain = Domain.of(state.function_space().mesh())
    return fd.assemble((state - problem.target(domain.x, domain.t)) ** 2 / 2 * fd.dx(degree=5))


def _bump(centre: Any, width: float, sides: list[float]) -> Any:
    middle, widths = fd.Constant(centre * sides), fd.Constant(width * np.array(sides))
    return lambda x: fd.exp(-sum(((c - middle[i]) / widths[i]) ** 2 for i, c in enumerate(x)))


def _on_walls(problem: Any, markers: list[int], sides: list[float], rng: Any) -> dict[str, Any]:
    """Control these walls, which radiate in half of the cases."""
    walls = problem.boundary
    if not isinstance(walls, dict):
        walls = dict.fromkeys(range(1, 2 * len(sides) + 1), walls)
    radiates = rng.random() < 0.5
    for marker in markers:
        wall = stc.Neumann() if isinstance(walls[marker], stc.Dirichlet) else walls[marker]
        strength = fd.Constant(
            radiates * 10 ** rng.uniform(-1, 1) * problem.diffusion / sides[(marker - 1) // 2]
        )
        walls = walls | {marker: replace(wall, reaction=lambda u, c=strength: c * u**3)}
    return {"control": stc.WallControl(markers), "boundary": walls}
