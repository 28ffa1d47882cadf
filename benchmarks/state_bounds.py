"""Print the figures for bounds on the state and a budget. It exits with status 1 on a missed goal.

`tissue` and `demo` need the gmsh package.
"""

import sys
from collections.abc import Iterator
from functools import partial

import numpy as np
from harness.goals import Goal, head, row
from harness.parts import run_parts
from harness.timing import timed
from peers.radial_stepper import replay
from problems import bounded
from problems.real_materials import tissue_mesh

import stcontrol as stc

solve = partial(stc.solve, progress=False)
box_mesh = partial(stc.box_mesh, progress=False)


def rods(n: int) -> Iterator[Goal]:
    """Obstacle and Capped."""
    head("Problem", "n", "Error of J, %", "Steps on the final mesh", "Violation over the range")
    for make in bounded.obstacle, bounded.capped:
        case, rows = make(), []
        for steps in n // 2, n, 2 * n, 4 * n:
            found = solve(case.problem, case.mesh(steps))
            violation = found.parameters["violation"] / np.ptp(found.state.dat.data_ro)
            rows.append(
                (100 * (found.objective / case.objective - 1), len(found.history), violation)
            )
            row(name := make.__name__, steps, *rows[-1])
        error, most, violation = np.abs(rows).max(axis=0)
        yield Goal(f"{name}: error of J, %", error, "≤", 0.5)
        yield Goal(f"{name}: steps", most, "≤", 30)
        yield Goal(f"{name}: violation", violation, "≤", 1e-4)


def plate(n: int) -> Iterator[Goal]:
    """Capped for d = 2: without its bound, with an idle one, and as it is."""
    head("Bound", "GMRES on the final mesh", "Solve, s")
    seconds = []
    for bound in None, 10, 0.5:
        problem = bounded.capped(2).problem.replace(state_bounds=(None, bound))
        found, least = _least_of_two(problem, n)
        row(bound, [k.linear_iterations for k in found.history], least)
        seconds.append(least)
    yield Goal("Time with an idle bound over that with none", seconds[1] / seconds[0], "≤", 1.2)
    yield Goal("Time with the bound over that with none", seconds[2] / seconds[0], "≤", 8)


def budget(n: int) -> Iterator[Goal]:
    """The sparse moving target, with its μ and with the budget that it spends."""
    problem = stc.examples.moving_target()
    given, seconds = _least_of_two(problem, n)
    found, longer = _least_of_two(problem.replace(mu=0, budget=given.terms["mu"] / problem.mu), n)
    head("With μ, s", "With the budget, s", "Its steps on the final mesh")
    row(seconds, longer, len(found.history))
    miss = abs(found.parameters["budget_multiplier"] / problem.mu - 1)
    ours, theirs = (k.control.dat.data_ro for k in (found, given))
    yield Goal("Error of μ", miss, "≤", 1e-3)
    yield Goal("Error of z", np.linalg.norm(ours - theirs) / np.linalg.norm(theirs), "≤", 1e-3)
    yield Goal("Time with the budget over that with μ", longer / seconds, "≤", 3)


def tissue(_: int) -> Iterator[Goal]:
    """Tissue with its bound, whose schedule a radial time stepper replays."""
    problem, mesh = bounded.spared_tissue(), tissue_mesh(0.011, 15)
    found, seconds = timed(partial(solve, problem, mesh))
    objective, highest = replay(found.amplitudes, found.times, problem.rho)
    head("Vertices", "J", "Replayed", "Steps", "Most GMRES", "Solve, s")
    row(_vertices(found), found.objective, objective, *_effort(found), seconds)
    yield Goal("Tissue: error of J, %", 100 * abs(found.objective / bounded.TISSUE_J - 1), "≤", 5)
    yield Goal("Tissue: replay above the limit, K", highest - bounded.TISSUE_LIMIT, "≤", 0.1)


def _least_of_two(problem: stc.Problem, n: int) -> tuple[stc.Solution, float]:
    solve(problem, box_mesh(8))
    runs = [timed(partial(solve, problem, box_mesh(n))) for _ in range(2)]
    return min(runs, key=lambda run: run[1])


def _vertices(found: stc.Solution) -> str:
    return f"{found.state.function_space().dim():,}"


def _effort(found: stc.Solution) -> tuple[int, int]:
    return len(found.history), max(k.linear_iterations for k in found.history)


if __name__ == "__main__":
    sys.exit(run_parts(__doc__, [rods, plate, budget, tissue], n=64))
