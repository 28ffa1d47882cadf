"""The measurements on problems beyond the paper's."""

from dataclasses import replace
from typing import Any

import numpy as np
from firedrake import And, conditional
from harness.launch import Record
from harness.timing import assembled, timed

import stcontrol as stc

_WARM_UP = 13


def varied(example: str, n: int, diffusion: float = 1, jump: float = 1, part: float = 1) -> Record:
    """Solve an example whose diffusion jumps at x₁ = ½, or with control in a central box of Q."""
    changes: dict[str, Any] = {"diffusion": diffusion}
    if jump != 1:
        changes["diffusion"] = lambda x, t: conditional(x[0] < 0.5, diffusion, jump * diffusion)
    if part != 1:
        half = part**0.5 / 2
        changes["control_region"] = lambda x, t: And(abs(x[0] - 0.5) < half, abs(x[1] - 0.5) < half)
    problem = replace(getattr(stc.examples, example)(), **changes)
    stc.solve(problem, stc.box_mesh(_WARM_UP), progress=False)
    mesh = stc.box_mesh(n)
    solution, seconds = timed(lambda: stc.solve(problem, mesh, progress=False))
    return {"iterations": [step.linear_iterations for step in solution.history], "seconds": seconds}


def path(example: str, n: int) -> Record:
    """Time a path of ten values of μ, and ten solves. All share a mesh that is set up."""
    problem = getattr(stc.examples, example)()
    stc.sparsity_path(problem, stc.box_mesh(_WARM_UP), [problem.mu, 0], progress=False)
    mesh = assembled(stc.box_mesh, n)
    stc.solve(problem, mesh, progress=False)
    mus = problem.mu * np.geomspace(3, 0.1, 10)
    together, seconds = timed(lambda: stc.sparsity_path(problem, mesh, mus, progress=False))
    apart, apart_seconds = timed(
        lambda: [stc.solve(replace(problem, mu=mu), mesh, progress=False) for mu in mus]
    )
    gaps = [abs(a.objective / b.objective - 1) for a, b in zip(together, apart, strict=True)]
    return {
        "seconds": [seconds, apart_seconds],
        "steps": [sum(len(solution.history) for solution in row) for row in (together, apart)],
        "gap": max(gaps),
    }


JOBS = varied, path
