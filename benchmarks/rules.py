"""Switch the rules of Newton's method off one at a time, and count what each is worth.

The problems are those of the sweeps with d = 1 that take many steps, and few vertices. A rule that
changes no row can go, if the whole sweeps pass without it. The script always exits with status 0.
"""

import argparse
import math
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from firedrake.petsc import PETSc
from harness.goals import head, row
from problems.random_controls import with_a_control
from problems.random_fronts import random_front
from problems.random_problems import Case, random_case
from problems.random_systems import random_system

import stcontrol as stc
from stcontrol.newton.settings import SETTINGS, Settings

# The value of a setting with which its rule never acts.
OFF: dict[str, Any] = {
    "far": math.inf,
    "warm_shortest": 0,
    "full_step": 0,
    "spans": (4,),
    "marches": 1,
    "poor_start": math.inf,
    "first_sigma": 0,
    "widest_gap": math.inf,
    "sharper": 1,
    "memory": 1,
    "length_growth": math.inf,
    "noise": 0,
    "corrections": 0,
    "jammed": 0,
    "fast_reduction": SETTINGS.reduction,
    "centred": 1,
    "minor": 0,
    "least_gap": 0,
    "suspect": math.inf,
    "returns": 0,
    "handover_again": 1,
}
_MOST_STEPS = 200


def without_a_control(seed: int) -> Case:
    """Return a front that only marching has to find."""
    return replace(random_front(seed), bounds=(0, 0)).case()


# How to draw a problem, the most vertices that it may have, and the fewest steps that it must take.
DRAWS: dict[str, tuple[Callable[[int], Case], int, int]] = {
    "plain": (random_case, 3000, 12),
    "controls": (with_a_control, 3000, 12),
    "fronts": (lambda seed: random_front(seed).case(), 3000, 12),
    "systems": (random_system, 3000, 12),
    "free": (without_a_control, 10_000, 4),
}


def steps_of(case: Case) -> int | None:
    """Return the steps on all levels and in all schemes, or None if the solve fails."""
    steps: list[Any] = []
    options = {"scheme": case.scheme, "max_iterations": _MOST_STEPS, "progress": False}
    try:
        stc.solve(case.problem, case.mesh, callback=steps.append, **options)
    except stc.ConvergenceError:
        return None
    return len(steps)


@contextmanager
def switched_off(name: str) -> Iterator[None]:
    """Change the one table in place, which all modules share."""
    change = partial(object.__setattr__, SETTINGS, name)
    change(OFF[name])
    try:
        yield
    finally:
        change(getattr(Settings, name))


def hard_cases(sweeps: list[str], count: int) -> Iterator[tuple[str, Case, int]]:
    """Yield those of the first seeds that are worth the time, with their steps."""
    for name in sweeps:
        draw, most_vertices, fewest_steps = DRAWS[name]
        for seed in range(count):
            case = draw(seed)
            points = case.mesh.coordinates.dat.data_ro
            if points.shape[1] == 2 and len(points) <= most_vertices:
                steps = steps_of(case)
                if steps is not None and steps >= fewest_steps:
                    yield f"{name} {seed}", case, steps


def main() -> int:
    """Print a row for each rule."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200, help="seeds of each sweep (default 200)")
    parser.add_argument("--only", nargs="+", choices=OFF, default=list(OFF), metavar="SETTING")
    parser.add_argument("--sweeps", nargs="+", choices=DRAWS, default=list(DRAWS))
    args = parser.parse_args()
    if PETSc.COMM_WORLD.size > 1:
        parser.error("it needs one MPI rank")
    PETSc.Options()["options_left"] = False  # PETSc reads the command line too.
    warnings.simplefilter("ignore", RuntimeWarning)
    cases = list(hard_cases(args.sweeps, args.count))
    print(f"{len(cases)} problems take {sum(steps for *_, steps in cases)} steps.\n")
    head("Without", "Fail", "Take more steps", "Take fewer", "Added steps", "Most added")
    for name in args.only:
        with switched_off(name):
            found = {label: (steps_of(case), steps) for label, case, steps in cases}
        failed = [label for label, (now, _) in found.items() if now is None]
        added = [now - before for now, before in found.values() if now is not None]
        counts = sum(k > 0 for k in added), sum(k < 0 for k in added)
        row(name, ", ".join(failed) or 0, *counts, sum(added), max(added, default=0))
    return 0


if __name__ == "__main__":
    sys.exit(main())
