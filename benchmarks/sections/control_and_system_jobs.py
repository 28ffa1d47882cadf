"""The measurements on the kinds of control, and on systems."""

from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
from harness.launch import Record
from harness.timing import assembled, peak_gib, timed
from problems.built_problems import MITTELMANN, PULSE

import stcontrol as stc

_WARM_UP = 13


def heaters(count: int) -> list[Any]:
    """Return bumps that cover the unit square about evenly. None is zero anywhere near."""
    steps, width = np.arange(count) + 0.5, 0.7 / count**0.5
    centres = np.column_stack([steps / count, steps * (5**0.5 - 1) / 2 % 1]).tolist()
    return [
        lambda x, a=a, b=b: fd.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / width**2)
        for a, b in centres
    ]


def kinds() -> dict[str, dict[str, Any]]:
    """Return what each kind of control changes in the sparse moving target."""
    wall = {"boundary": stc.Robin(1), "control": stc.WallControl([1, 2, 3, 4])}
    return {
        "cells": {},
        "wall": wall,
        "wall that radiates": wall | {"boundary": stc.Neumann(reaction=lambda u: u**3)},
        "5 actuators": {"control": stc.Actuators(heaters(5)), "rho": 1e-5, "mu": 4e-4},
        "50 actuators": {"control": stc.Actuators(heaters(50)), "rho": 2e-6, "mu": 1e-4},
        "sparsity in space": {"sparsity": "space", "mu": 2e-3},
        "sparsity in time": {"sparsity": "time", "mu": 2e-3},
    }


def of_a_kind(kind: str, n: int) -> Record:
    """Time the moving target with another control."""
    problem = replace(stc.examples.moving_target(), **kinds()[kind])
    return _measured(problem, stc.box_mesh, n)


def pulse(d: int, n: int, components: int = 2) -> Record:
    """Time the pulse on n steps in time, or Nagumo's front, which is its first equation alone.

    For d = 2 it is a ring on a smaller square, over a shorter time.
    """
    problem, (side, duration) = PULSE.problem, (80, 60) if d == 1 else (24, 20)

    def edge(x: Any, t: Any = 0) -> Any:
        return (1 - fd.tanh(fd.sqrt(fd.dot(x, x)) - 8 - t / 4)) / 2

    problem = replace(problem, initial=[edge, 0], target=[edge, None])
    if components == 1:
        alone = {"reaction": lambda u: u * (u - 0.1) * (u - 1), "diffusion": 1}
        problem = replace(problem, components=1, initial=edge, target=edge, **alone)
    return _measured(
        problem, lambda n: stc.box_mesh((*[2 * n // d] * d, n), (side,) * d, duration), n
    )


def known_values(name: str) -> Record:
    """Solve a published problem with defaults. J₀ is J for the zero control."""
    case = PULSE if name == "pulse" else MITTELMANN[name]
    free, found = (
        stc.solve(problem, case.mesh(), progress=False)
        for problem in (replace(case.problem, bounds=(0, 0)), case.problem)
    )
    return {"free": [free.objective, case.free], "least": [found.objective, case.least]}


def _measured(problem: stc.Problem, build: Any, n: int) -> Record:
    stc.solve(
        problem,
        assembled(build, _WARM_UP if build is stc.box_mesh else 32),
        scheme="consistent",
        progress=False,
    )
    mesh, mesh_seconds = timed(lambda: assembled(build, n))
    solution, seconds = timed(lambda: stc.solve(problem, mesh, scheme="consistent", progress=False))
    return {
        "objective": solution.objective,
        "support": solution.support,
        "iterations": [step.linear_iterations for step in solution.history],
        "seconds": seconds,
        "mesh_seconds": mesh_seconds,
        "peak_gib": peak_gib(),
    }


JOBS = of_a_kind, pulse, known_values
