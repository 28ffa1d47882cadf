"""Solve seeded random problems with fronts, with default settings and in random units.

J is held against that of the zero control, and against that on a mesh with 1.5 times the steps.
With --stepper it is held against a time stepper instead, which starts from our control. The script
exits with status 1 if a goal is missed.
"""

import argparse
import math
import sys
import time
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.interpolate
from firedrake.petsc import PETSc
from harness import quick_kernels
from harness.goals import Goal, head, row, verdict
from harness.linear_solves import rescue_goals, tallied
from peers.front_stepper import Stepper
from problems.random_fronts import Front, random_front
from problems.units import Units

import stcontrol as stc

FINER, WRONG = 1.5, 0.05
OFF_THE_STEPPER = 0.06  # The last release reaches 0.054.
# For these seeds the optimum of "consistent" lives on stripes. The values are the time stepper's.
KNOWN = {31: 28.9, 53: 0.755, 119: 17.7, 147: 0.132, 171: 0.985}


@dataclass(frozen=True)
class Ending:
    """A solution or the last iterate, its J in the front's units, and the steps on all levels."""

    solution: stc.Solution
    objective: float
    steps: int
    has_warned: bool


def attempt(
    front: Front, units: Units, finer: float = 1, *, is_free: bool = False, **options: Any
) -> Ending:
    """Solve the problem, or the one whose control is zero."""
    case, steps = front.case(finer), []
    problem = units.of(replace(case.problem, bounds=(0, 0)) if is_free else case.problem)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = stc.solve(problem, case.mesh, progress=False, callback=steps.append, **options)
        except stc.ConvergenceError as error:
            found = error.solution
    has_warned = any(k.category is RuntimeWarning for k in caught)
    return Ending(found, found.objective / units.unit**2, len(steps), has_warned)


def sweep(seeds: range) -> list[Goal]:
    """Print a row for each problem, and return the goals."""
    head("Seed", "Problem", "Steps", "Seconds", "J", "J₀", "Change on the finer mesh", "Remarks")
    steps, counts, known, tallies = [], Counter[str](), [], []
    for seed in seeds:
        front, units, start = random_front(seed), Units.drawn(seed), time.perf_counter()
        with tallied() as tally:
            ending = attempt(front, units)
        tallies.append((len(front.lengths), tally, ending.solution.converged))
        seconds, found = time.perf_counter() - start, ending.solution
        free = attempt(front, units, is_free=True, scheme=found.scheme)
        finer = change = None
        if found.converged and not ending.has_warned:
            finer = attempt(front, units, FINER, initial_guess=found)
            change = finer.objective / ending.objective - 1
        if seed in KNOWN:
            gap = abs(ending.objective / KNOWN[seed] - 1) if found.converged else np.inf
            known.append(Goal(f"Seed {seed} off the time stepper's J", gap, "≤", WRONG))
        remarks = {
            "FAILED": not found.converged,
            "warned": ending.has_warned,
            "rescued": tally.rescues > 0,
            "upwind": found.scheme == "upwind",
            "ABOVE J₀": found.converged and ending.objective > free.objective * (1 + 1e-4),
            "WRONG": abs(change or 0) > WRONG,
            "fails on the finer mesh": finer is not None and not finer.solution.converged,
            "NO J₀": not free.solution.converged,
        }
        counts.update({name: int(holds) for name, holds in remarks.items()})
        steps.append(ending.steps)
        numbers = f"{ending.objective:.4g}", f"{free.objective:.4g}"
        shown = "" if change is None else f"{change:+.1%}"
        said = ", ".join(name for name, holds in remarks.items() if holds)
        row(seed, f"{front.description} {units}", ending.steps, seconds, *numbers, shown, said)
    print(f"\n{counts['upwind']} end in upwind. Steps: 90 % within", end=" ")
    print(f"{np.percentile(steps, 90):.0f}, most {max(steps)}.")
    return [
        Goal("Problems that fail", counts["FAILED"], "≤", len(seeds) // 100),
        Goal("Problems with a warning", counts["warned"], "≤", math.ceil(0.075 * len(seeds))),
        Goal("Zero controls that fail", counts["NO J₀"], "≤", len(seeds) // 100),
        Goal("With J above the zero control's", counts["ABOVE J₀"], "≤", 0),
        Goal(f"With J off by {WRONG:.0%} and no warning", counts["WRONG"], "≤", 0),
        Goal("Median of the steps over all levels", float(np.median(steps)), "≤", 40),
        *known,
        *rescue_goals(tallies),
    ]


def against_the_stepper(seeds: range) -> list[Goal]:
    """Print J₀ and J beside the stepper's, for d = 1 and at most 8,000 vertices."""
    head("Seed", "Problem", "J₀", "Over the stepper's", "J", "Over the stepper's", "Warned")
    gaps = []
    for seed in seeds:
        front = random_front(seed)
        if len(front.steps) > 2 or np.prod(front.steps) > 8000:
            continue
        stepper, units = Stepper(front), Units.drawn(seed)
        free, ending = attempt(front, units, is_free=True), attempt(front, units)
        ours, control = [free.objective, ending.objective], _control(ending.solution, front, units)
        ratios = np.divide(ours, [stepper.free(), stepper.least(control)])
        has_warned = [free.has_warned, ending.has_warned or not ending.solution.converged]
        gaps += [abs(k - 1) for k, warned in zip(ratios, has_warned, strict=True) if not warned]
        shown = (f"{k:.4g}" for pair in zip(ours, ratios, strict=True) for k in pair)
        row(seed, front.description, *shown, "yes" * any(has_warned))
    return [Goal("Largest gap with no warning", float(max(gaps, default=0)), "≤", OFF_THE_STEPPER)]


def _control(solution: stc.Solution, front: Front, units: Units) -> Any:
    """Return the control as a function of two axes, with its mean over each little box."""
    mesh = solution.control.function_space().mesh()
    centres = mesh.coordinates.dat.data_ro[mesh.coordinates.cell_node_map().values].mean(axis=1)
    edges = [
        np.linspace(0, *k)
        for k in zip((*front.lengths, front.duration), np.add(front.steps, 1), strict=True)
    ]
    values = solution.control.dat.data_ro / units.unit
    means = np.histogramdd(centres, edges, weights=values)[0] / 2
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
    quick_kernels.settle_memory()
    seeds = range(args.first, args.first + args.count)
    return verdict((against_the_stepper if args.stepper else sweep)(seeds))


if __name__ == "__main__":
    sys.exit(main())
