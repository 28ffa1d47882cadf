"""Solve seeded random problems with fronts, with default settings, and question each J.

J is held against that of the zero control, and against that on a mesh with 1.5 times the steps.
With --stepper it is held against a time stepper instead, which starts from our control. The script
exits with status 1 if a goal is missed.
"""

import argparse
import sys
import time
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.interpolate
from firedrake.petsc import PETSc
from front_stepper import Stepper
from goals import Goal, head, print_goals, row
from random_fronts import Front, random_front

import stcontrol as stc

FINER, WRONG = 1.5, 0.05


@dataclass(frozen=True)
class Ending:
    """A solution or the last iterate, with the steps on all levels."""

    solution: stc.Solution
    steps: int
    has_warned: bool


def attempt(front: Front, finer: float = 1, *, is_free: bool = False, **options: Any) -> Ending:
    """Solve the problem, or the one whose control is zero."""
    case, steps = front.case(finer), []
    problem = replace(case.problem, bounds=(0, 0)) if is_free else case.problem
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = stc.solve(problem, case.mesh, progress=False, callback=steps.append, **options)
        except stc.ConvergenceError as error:
            found = error.solution
    return Ending(found, len(steps), any(k.category is RuntimeWarning for k in caught))


def sweep(seeds: range) -> list[Goal]:
    """Print a row for each problem, and return the goals."""
    head("Seed", "Problem", "Steps", "Seconds", "J", "J₀", "Change on the finer mesh", "Remarks")
    steps, counts = [], dict.fromkeys(["FAILED", "warned", "ABOVE J₀", "WRONG", "NO J₀"], 0)
    for seed in seeds:
        front, start = random_front(seed), time.perf_counter()
        ending = attempt(front)
        seconds, found = time.perf_counter() - start, ending.solution
        free, change = attempt(front, is_free=True).solution, None
        if found.converged and not ending.has_warned:
            finer = attempt(front, FINER, initial_guess=found).solution
            change = finer.objective / found.objective - 1
        remarks = {
            "FAILED": not found.converged,
            "warned": ending.has_warned,
            "ABOVE J₀": found.converged and found.objective > free.objective * (1 + 1e-4),
            "WRONG": abs(change or 0) > WRONG,
            "NO J₀": not free.converged,
        }
        counts = {name: count + remarks[name] for name, count in counts.items()}
        steps.append(ending.steps)
        numbers = f"{found.objective:.4g}", f"{free.objective:.4g}"
        shown = "" if change is None else f"{change:+.1%}"
        said = ", ".join(name for name, holds in remarks.items() if holds)
        row(seed, front.description, ending.steps, seconds, *numbers, shown, said)
    print(f"\n{counts['warned']} come with a warning. Steps: 90 % within", end=" ")
    print(f"{np.percentile(steps, 90):.0f}, most {max(steps)}.")
    return [
        Goal("Problems that fail", counts["FAILED"], "≤", len(seeds) // 100),
        Goal("Zero controls that fail", counts["NO J₀"], "≤", len(seeds) // 100),
        Goal("With J above the zero control's", counts["ABOVE J₀"], "≤", 0),
        Goal(f"With J off by {WRONG:.0%} and no warning", counts["WRONG"], "≤", 0),
        Goal("Median of the steps over all levels", float(np.median(steps)), "≤", 40),
    ]


def against_the_stepper(seeds: range) -> list[Goal]:
    """Print J₀ and J beside the stepper's, for d = 1 and at most 8,000 vertices."""
    head("Seed", "Problem", "J₀", "Over the stepper's", "J", "Over the stepper's", "Warned")
    gaps = []
    for seed in seeds:
        front = random_front(seed)
        if len(front.steps) > 2 or np.prod(front.steps) > 8000:
            continue
        stepper, free, ending = Stepper(front), attempt(front, is_free=True), attempt(front)
        ours = [free.solution.objective, ending.solution.objective]
        ratios = np.divide(ours, [stepper.free(), stepper.least(_control(ending.solution, front))])
        has_warned = [free.has_warned, ending.has_warned or not ending.solution.converged]
        gaps += [abs(k - 1) for k, warned in zip(ratios, has_warned, strict=True) if not warned]
        shown = (f"{k:.4g}" for pair in zip(ours, ratios, strict=True) for k in pair)
        row(seed, front.description, *shown, "yes" * any(has_warned))
    return [Goal("Largest gap with no warning", float(max(gaps, default=0)), "≤", WRONG)]


def _control(solution: stc.Solution, front: Front) -> Any:
    """Return the control as a function of two axes, with its mean over each little box."""
    mesh = solution.control.function_space().mesh()
    centres = mesh.coordinates.dat.data_ro[mesh.coordinates.cell_node_map().values].mean(axis=1)
    edges = [
        np.linspace(0, *k)
        for k in zip((*front.lengths, front.duration), np.add(front.steps, 1), strict=True)
    ]
    means = np.histogramdd(centres, edges, weights=solution.control.dat.data_ro)[0] / 2
    between = scipy.interpolate.RegularGridInterpolator(
        [(k[1:] + k[:-1]) / 2 for k in edges], means, "nearest", bounds_error=False, fill_value=None
    )
    return lambda x, t: between((x, t[:, None]))


def main() -> int:
    """Run the sweep, on one MPI rank."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200, help="how many problems (default 200)")
    parser.add_argument("--first", type=int, default=0, help="the first seed (default 0)")
    parser.add_argument("--stepper", action="store_true", help="compare with a time stepper")
    args = parser.parse_args()
    if args.count < 1 or PETSc.COMM_WORLD.size > 1:
        parser.error("it needs a --count of at least 1, and one MPI rank")
    PETSc.Options()["options_left"] = False  # PETSc reads the command line too.
    seeds = range(args.first, args.first + args.count)
    print_goals(goals := (against_the_stepper if args.stepper else sweep)(seeds))
    return int(not all(goal.met for goal in goals))


if __name__ == "__main__":
    sys.exit(main())
