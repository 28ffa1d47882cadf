"""Solve seeded random problems with default settings and in random units, and count how they end.

Exits with status 1 if one fails for any reason but a mesh that is too coarse in time. With
--controls it also fails if shorter steps change J by 5 % for a schedule that had no warning.
With --meshes it fails if one MPI rank and three differ, and starts mpiexec itself.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from collections import Counter
from functools import partial

import numpy as np
from firedrake.petsc import PETSc
from launch import environment
from random_controls import replayed, with_a_control
from random_meshes import solve_on_a_random_mesh
from random_problems import Case, random_case
from random_systems import random_system

import stcontrol as stc

CONVERGED = "converged"
SPURIOUS = "converged, warned: too coarse in time"
TOO_COARSE = "error: too coarse in time"
FAILED = "FAILED"
DOUBTED = "converged, with another warning"
WRONG = "WRONG, with no warning"
TIGHT, SAME, CONFIRMED = 1e-10, 1e-7, 0.05


def attempt(case: Case) -> tuple[str, stc.Solution]:
    """Solve one case and return how it ended, with the last iterate."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            solution = stc.solve(case.problem, case.mesh, scheme=case.scheme, progress=False)
        except stc.ConvergenceError as error:
            return TOO_COARSE if "too coarse in time" in str(error) else FAILED, error.solution
    said = [str(k.message) for k in caught if k.category is RuntimeWarning]
    is_spurious = any("too coarse in time" in text for text in said)
    return SPURIOUS if is_spurious else DOUBTED if said else CONVERGED, solution


def change_on_replay(case: Case, solution: stc.Solution) -> float:
    """Return the share by which shorter steps change J, which is infinite if they fail."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        try:
            return replayed(case, solution) / solution.objective - 1
        except stc.ConvergenceError:
            return np.inf


def report(seeds: range) -> int:
    """Print a line of JSON for each problem of --meshes."""
    warnings.simplefilter("ignore", RuntimeWarning)
    for seed in seeds:
        description, found = solve_on_a_random_mesh(seed, TIGHT)
        vertices = found.state.function_space().dim()
        PETSc.Sys.Print(json.dumps([seed, description, found.converged, vertices, found.objective]))
    return 0


def compare_ranks(seeds: range) -> int:
    """Solve each problem of --meshes on one rank and on three, and print how far apart J is."""
    runs = []
    for ranks in (1, 3):
        flags = ["--report", "--first", str(seeds.start), "--count", str(len(seeds))]
        command = ["mpiexec", "-n", str(ranks), sys.executable, os.path.abspath(__file__), *flags]
        run = subprocess.run(command, env=environment(ranks), stdout=subprocess.PIPE, check=True)
        runs.append([json.loads(k) for k in run.stdout.splitlines() if k.startswith(b"[")])
    gaps, unsolved = [], 0
    for (seed, description, *one), (_, _, *three) in zip(*runs, strict=True):
        if one[0] or three[0]:
            gaps.append(abs(three[2] / one[2] - 1) if one[:2] == three[:2] else np.inf)
        unsolved += not (one[0] or three[0])
        gap = f"{gaps[-1]:7.1e}" if one[0] or three[0] else "neither"
        print(f"{seed:4} {one[1]:6} vertices  J {one[2]:.9e}  {gap}  {description}")
    print(f"\n{sum(gap <= SAME for gap in gaps)} of {len(seeds)} agree to {SAME:g}.", end=" ")
    print(f"The largest gap is {max(gaps, default=0):.1e}. {unsolved} converge on neither.")
    return int(max(gaps, default=np.inf) > SAME)


def main() -> int:
    """Run the sweep and print one line for each problem, then the totals."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200, help="how many problems (default 200)")
    parser.add_argument("--first", type=int, default=0, help="the first seed (default 0)")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--terms", action="store_true", help="add the terms beyond the paper's")
    add("--controls", action="store_true", help="use the other kinds of control")
    add("--systems", action="store_true", help="solve systems of two equations")
    add("--meshes", action="store_true", help="compare ranks on other meshes")
    parser.add_argument("--report", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    PETSc.Options()["options_left"] = False  # PETSc reads the command line too.
    seeds = range(args.first, args.first + args.count)
    if args.meshes or args.report:
        return compare_ranks(seeds) if args.meshes else report(seeds)

    say, draw = PETSc.Sys.Print, partial(random_case, with_terms=args.terms)
    draw = with_a_control if args.controls else random_system if args.systems else draw
    endings = Counter(dict.fromkeys([CONVERGED, SPURIOUS, DOUBTED, TOO_COARSE, WRONG, FAILED], 0))
    steps, switched_off, needed_barrier = [], 0, 0
    for seed in seeds:
        case, start = draw(seed).in_random_units(seed), time.perf_counter()
        ending, solution = attempt(case)
        work = f"{len(solution.history):3} steps {time.perf_counter() - start:5.1f} s"
        if args.controls and solution.converged and case.problem.control is not None:
            work += f"  replayed {(change := change_on_replay(case, solution)):+7.1%}"
            ending = WRONG if ending == CONVERGED and abs(change) > CONFIRMED else ending
        endings[ending] += 1
        if solution.converged:
            steps.append(len(solution.history))
            switched_off += solution.support == 0
            needed_barrier += any(step.kind == "barrier" for step in solution.history)
        say(f"{seed:4} {work}  {case.description}  {solution.scheme}: {ending}")

    say("\n" + "\n".join(f"{count:4}  {ending}" for ending, count in endings.items()))
    if steps:
        median, most, worst = np.percentile(steps, [50, 90, 100])
        say(f"Steps on the final mesh: median {median:g}, 90 % within {most:.0f}, most {worst:g}")
        say(f"{needed_barrier} needed the barrier path there, {switched_off} have a zero control")
    return int(endings[FAILED] + endings[WRONG] > 0)


if __name__ == "__main__":
    sys.exit(main())
