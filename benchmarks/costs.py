"""Print the figures for sensors and other costs. It exits with status 1 if a goal is missed."""

import math
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from harness.goals import Goal, head, row
from harness.parts import run_parts
from harness.timing import timed
from problems import observed

import stcontrol as stc

solve = partial(stc.solve, progress=False)
box_mesh = partial(stc.box_mesh, progress=False)


def kiln(n: int) -> Iterator[Goal]:
    """The kiln, whose wall is observed."""
    case = observed.kiln()
    found = solve(case.problem, case.mesh(4 * n))
    yield Goal("Kiln: error of J, %", 100 * abs(found.objective / case.objective - 1), "≤", 0.5)


def source(n: int) -> Iterator[Goal]:
    """Twelve sensors find a source, from readings that a mesh twice as fine has made."""
    problem, mesh = observed.river(costs=[observed.readings(n)]), box_mesh(n // 2)
    critical = stc.critical_mu(problem, mesh, progress=False)
    weights = stc.sensitivity(problem, mesh, progress=False)
    head("μ over the critical", "Miss of the centre", "With a plain μ", "Mass", "Steps in all")
    for share in 0.3, 0.1, 0.01:
        steps: list[Any] = []
        weighted = solve(
            problem.replace(mu=share * critical * weights), mesh, callback=steps.append
        )
        plain = solve(problem.replace(mu=share * critical), mesh)
        (mass, centre), (_, drawn) = map(observed.mass_and_centre, (weighted, plain))
        miss = math.dist(centre, observed.CENTRE)
        row(share, miss, math.dist(drawn, observed.CENTRE), mass, len(steps))
        yield Goal(f"Source at {share}: miss of the centre", miss, "≤", 0.04)
        yield Goal(f"Source at {share}: steps in all", len(steps), "≤", 25)
    yield Goal("Source at 0.01: error of the mass, %", 100 * abs(mass - 1), "≤", 10)


def iterations(n: int) -> Iterator[Goal]:
    """The sparse moving target, tracked in all of Q and seen by twelve sensors alone."""
    tracked = stc.examples.moving_target()
    seen = tracked.replace(target=None, costs=[_sensors(12, 40)])
    head("Vertices", "GMRES for the field", "For sensors")
    for steps in n // 3, 3 * n // 4, 25 * n // 16:
        mesh = box_mesh(steps)
        counts = [
            [k.linear_iterations for k in solve(own, mesh).history] for own in (tracked, seen)
        ]
        row(f"{(steps + 1) ** 3:,}", *counts)
        ratio = max(counts[1]) / max(counts[0])
        yield Goal(f"n = {steps}: most iterations over the field's", ratio, "≤", 2)


def many(n: int) -> Iterator[Goal]:
    """The sparse moving target, with and without 1,000 sensors of 1,000 readings each."""
    plain, runs = stc.examples.moving_target(), []
    for _ in range(3):  # The first run compiles.
        problems = plain, *(plain.replace(costs=[_sensors(1000, 1000, k)]) for k in (0.01, 1))
        runs.append([timed(partial(solve, problem, box_mesh(n)))[1] for problem in problems])
    without, light, heavy = np.min(runs[1:], axis=0)
    head("Without, s", "With a hundredth of the target's weight, s", "With all of it, s")
    row(without, light, heavy)
    yield Goal("Time with light sensors over that without", light / without, "≤", 1.2)
    yield Goal("With heavy ones, which change the solution", heavy / without, "≤", 1.2)


def _sensors(count: int, readings: int, weight: float = 1) -> stc.Sensors:
    """Return readings of the moving target at random places. Together they have this weight."""
    points, times = (
        np.random.default_rng(0).uniform(0.1, 0.9, (count, 2)),
        np.linspace(0, 1, readings),
    )
    bumps = (
        np.exp(-20 * (np.sum((points - centre) ** 2, axis=1) + (times[:, None] - time) ** 2))
        for centre, time in ((0.2, 0.2), (0.7, 0.9))
    )
    return stc.Sensors(points, times, sum(bumps), weight=weight / count)


if __name__ == "__main__":
    sys.exit(run_parts(__doc__, [kiln, source, iterations, many], n=64))
