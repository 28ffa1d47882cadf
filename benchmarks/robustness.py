"""Solve seeded random problems with default settings, and count how they end.

Exits with status 1 if one fails for any reason but a mesh that is too coarse in time.
"""

import argparse
import sys
import time
import warnings
from collections import Counter

import numpy as np
from firedrake.petsc import PETSc
from random_problems import Case, random_case

import stcontrol as stc

CONVERGED = "converged"
SPURIOUS = "converged, warned: too coarse in time"
TOO_COARSE = "error: too coarse in time"
FAILED = "FAILED"


def attempt(case: Case) -> tuple[str, stc.Solution]:
    """Solve one case and return how it ended, with the last iterate."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            solution = stc.solve(case.problem, case.mesh, scheme=case.scheme, progress=False)
        except stc.ConvergenceError as error:
            return TOO_COARSE if "too coarse in time" in str(error) else FAILED, error.solution
    warned = any("too coarse in time" in str(warning.message) for warning in caught)
    return SPURIOUS if warned else CONVERGED, solution


def main() -> int:
    """Run the sweep and print one line for each problem, then the totals."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200, help="how many problems (default 200)")
    parser.add_argument("--first", type=int, default=0, help="the first seed (default 0)")
    parser.add_argument("--terms", action="store_true", help="add the terms beyond the paper's")
    args = parser.parse_args()
    PETSc.Options()["options_left"] = False  # PETSc reads the command line too.

    say = PETSc.Sys.Print
    endings = Counter(dict.fromkeys([CONVERGED, SPURIOUS, TOO_COARSE, FAILED], 0))
    steps, switched_off, needed_barrier = [], 0, 0
    for seed in range(args.first, args.first + args.count):
        case, start = random_case(seed, args.terms), time.perf_counter()
        ending, solution = attempt(case)
        endings[ending] += 1
        if solution.converged:
            steps.append(len(solution.history))
            switched_off += solution.support == 0
            needed_barrier += any(step.kind == "barrier" for step in solution.history)
        work = f"{len(solution.history):3} steps {time.perf_counter() - start:5.1f} s"
        say(f"{seed:4} {work}  {case.description}  {ending}")

    say("\n" + "\n".join(f"{count:4}  {ending}" for ending, count in endings.items()))
    if steps:
        median, most, worst = np.percentile(steps, [50, 90, 100])
        say(f"Steps on the final mesh: median {median:g}, 90 % within {most:.0f}, most {worst:g}")
        say(f"{needed_barrier} needed the barrier path there, {switched_off} have a zero control")
    return int(endings[FAILED] > 0)


if __name__ == "__main__":
    sys.exit(main())
