"""Solve seeded random problems with default settings and in random units, and count how they end.

The script exits with status 1 if too many fail or warn, whatever their messages say. With
--controls it also fails if shorter steps change J by 5 % for a schedule that had no warning.
With --meshes it fails if one MPI rank and three differ, and starts mpiexec itself.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from harness import quick_kernels
from harness.goals import Goal, verdict
from harness.launch import environment
from harness.linear_solves import rescue_goals, tallied
from problems.random_bodies import random_body
from problems.random_bounds import at_rest, out_of_reach, with_state_bounds
from problems.random_controls import replayed, with_a_control
from problems.random_costs import with_costs
from problems.random_kinds import with_further_controls
from problems.random_materials import with_materials
from problems.random_meshes import solve_on_a_random_mesh
from problems.random_problems import Case, random_case
from problems.random_systems import random_system

import stcontrol as stc

CONVERGED, WARNED, FAILED, WRONG = "converged", "warned", "FAILED", "WRONG, with no warning"
ABOVE = "ABOVE the zero control"
TIGHT, SAME, CONFIRMED = 1e-10, 1e-7, 0.05
ROUGHLY = 1e-4  # The default rtol leaves J so many digits.


def against_no_control(case: Case, solution: stc.Solution) -> tuple[str, bool]:
    """Return J over that of the control nearest to zero, and whether J is the lower."""
    problem, options = case.problem, {"scheme": solution.scheme, "progress": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        try:
            free = stc.solve(at_rest(problem), case.mesh, rtol=1e-7, **options).objective
        except stc.ConvergenceError:
            return "  no state for z = 0", True
    gain = (free - solution.objective) / max(abs(free), abs(solution.objective), 1e-300)
    return f"  J lower by {gain:7.2%}", gain > -ROUGHLY


class Sweep(NamedTuple):
    """How to `draw` a problem from its seed, and the shares that may fail and that may warn.

    A `check` of each solution takes the place of the replay.
    """

    draw: Callable[[int], Case]
    failing: float
    warning: float
    check: Callable[[Case, stc.Solution], tuple[str, bool]] | None = None


# The shares that fail are those of the last release. Each sweep draws some meshes that are too
# coarse for their problem, and those must warn.
SWEEPS = {
    "plain": Sweep(random_case, 0, 0.05),
    "terms": Sweep(partial(random_case, with_terms=True), 0.005, 0.05),
    "controls": Sweep(with_a_control, 0, 0.3),
    "systems": Sweep(random_system, 0.03, 0.1),
    "bodies": Sweep(random_body, 0.02, 0.3),
    "materials": Sweep(with_materials, 0.01, 0.3),
    "kinds": Sweep(with_further_controls, 0.02, 0.3, against_no_control),
    "costs": Sweep(with_costs, 0.01, 0.4, against_no_control),
    "bounds": Sweep(with_state_bounds, 0.02, 0.4, against_no_control),
}
_FAILING_ON_MESHES = 0.01


def attempt(case: Case, say: Callable[[str], None] = lambda _: None) -> tuple[str, stc.Solution]:
    """Solve one case and return how it ended, with the last iterate. `say` gets its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            solve = partial(stc.solve_adaptive, **case.adaptive) if case.adaptive else stc.solve
            solution = solve(case.problem, case.mesh, scheme=case.scheme, progress=False)
        except stc.ConvergenceError as error:
            return FAILED, error.solution
    texts = [str(k.message) for k in caught if k.category is RuntimeWarning]
    for text in texts:
        say(text)
    return WARNED if texts else CONVERGED, solution


def change_on_replay(case: Case, solution: stc.Solution) -> float:
    """Return the share by which shorter steps change J, which is infinite if they fail."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        try:
            return replayed(case, solution) / solution.objective - 1
        except stc.ConvergenceError:
            return np.inf


def swept(sweep: Sweep, seeds: range) -> list[Goal]:
    """Print a line for each problem, and return the goals."""
    endings = Counter[str]()
    steps, tallies = [], []
    for seed in seeds:
        case = sweep.draw(seed).in_random_units(seed)
        start = time.perf_counter()
        with tallied() as tally:
            ending, solution = attempt(case, lambda text: PETSc.Sys.Print(f"     {text}"))
        tallies.append((len(case.mesh.coordinates) - 1, tally, solution.converged))
        work = f"{len(solution.history):3} steps {time.perf_counter() - start:5.1f} s"
        if solution.converged:
            steps.append(len(solution.history))
        if sweep.check and solution.converged:
            text, is_lower = sweep.check(case, solution)
            work, ending = work + text, ending if is_lower else ABOVE
        elif ending == CONVERGED and case.problem.control is not None:
            change = change_on_replay(case, solution)
            work += f"  replayed {change:+7.1%}"
            ending = WRONG if abs(change) > CONFIRMED else ending
        work += "  rescued" * bool(tally.rescues)
        endings[ending] += 1
        PETSc.Sys.Print(f"{seed:4} {work}  {case.description}  {solution.scheme}: {ending}")
    median, most, worst = np.percentile(steps or [0], [50, 90, 100])
    print(f"\nSteps on the final mesh: median {median:g}, 90 % within {most:.0f}, most {worst:g}")
    return [
        Goal("Problems that fail", endings[FAILED], "≤", _cap(sweep.failing, seeds)),
        Goal("Problems with a warning", endings[WARNED], "≤", _cap(sweep.warning, seeds)),
        Goal("With J above that of the zero control", endings[ABOVE], "≤", 0)
        if sweep.check
        else Goal(f"With J off by {CONFIRMED:.0%} and no warning", endings[WRONG], "≤", 0),
        *rescue_goals(tallies),
    ]


def named_infeasible(seeds: range) -> list[Goal]:
    """Print a line for each problem that no control solves."""
    missed = 0
    for seed in seeds:
        case, steps = out_of_reach(seed).in_random_units(seed), list[Any]()
        try:
            said = repr(stc.solve(case.problem, case.mesh, progress=False, callback=steps.append))
        except stc.ConvergenceError as error:
            said = str(error)
        missed += "infeasible" not in said
        PETSc.Sys.Print(f"{seed:4} {len(steps):3} steps in all  {case.description}  {said}")
    return [Goal("Problems that are not named infeasible", missed, "≤", 0)]


def report(seeds: range) -> int:
    """Print a line of JSON for each problem of --meshes."""
    warnings.simplefilter("ignore", RuntimeWarning)
    for seed in seeds:
        description, found = solve_on_a_random_mesh(seed, TIGHT)
        vertices = found.state.function_space().dim()
        PETSc.Sys.Print(json.dumps([seed, description, found.converged, vertices, found.objective]))
    return 0


def compare_ranks(seeds: range) -> list[Goal]:
    """Solve each problem of --meshes on one rank and on three, and print how far apart J is."""
    runs = []
    for ranks in (1, 3):
        flags = ["--report", "--first", str(seeds.start), "--count", str(len(seeds))]
        command = ["mpiexec", "-n", str(ranks), sys.executable, os.path.abspath(__file__), *flags]
        run = subprocess.run(command, env=environment(ranks), stdout=subprocess.PIPE, check=True)
        runs.append([json.loads(k) for k in run.stdout.splitlines() if k.startswith(b"[")])
    gaps = []
    for (seed, description, *one), (_, _, *three) in zip(*runs, strict=True):
        gap = "neither"
        if one[0] or three[0]:
            gaps.append(abs(three[2] / one[2] - 1) if one[:2] == three[:2] else np.inf)
            gap = f"{gaps[-1]:7.1e}"
        print(f"{seed:4} {one[1]:6} vertices  J {one[2]:.9e}  {gap}  {description}")
    return [
        Goal("Problems that fail", len(seeds) - len(gaps), "≤", _cap(_FAILING_ON_MESHES, seeds)),
        Goal("Largest gap in J between the ranks", max(gaps, default=np.inf), "≤", SAME),
    ]


def _cap(share: float, seeds: range) -> int:
    return math.ceil(share * len(seeds) - 1e-9)


def main() -> int:
    """Run the sweep, and list its goals."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200, help="how many problems (default 200)")
    parser.add_argument("--first", type=int, default=0, help="the first seed (default 0)")
    choices = parser.add_mutually_exclusive_group()
    for name, text in {
        "terms": "add the terms beyond the paper's",
        "controls": "use the other kinds of control",
        "systems": "solve systems of two equations",
        "bodies": "take d = 3, with all features in turn",
        "materials": "add capacities, materials, and coefficients that depend on u",
        "kinds": "use gains of u, steady and initial controls, walls' values, and lists",
        "costs": "observe by sensors, on walls, and by densities that are no squares",
        "bounds": "bound the state",
        "infeasible": "bound it out of reach, which must be named",
        "meshes": "compare ranks on other meshes",
        "report": argparse.SUPPRESS,
    }.items():
        choices.add_argument(f"--{name}", action="store_const", dest="kind", const=name, help=text)
    args = parser.parse_args()
    if args.count < 1:
        parser.error("--count must be at least 1")
    PETSc.Options()["options_left"] = False  # PETSc reads the command line too.
    quick_kernels.settle_memory()
    seeds = range(args.first, args.first + args.count)
    if args.kind == "report":
        return report(seeds)
    if args.kind == "infeasible":
        return verdict(named_infeasible(seeds))
    if args.kind == "meshes":
        return verdict(compare_ranks(seeds))
    return verdict(swept(SWEEPS[args.kind or "plain"], seeds))


if __name__ == "__main__":
    sys.exit(main())
