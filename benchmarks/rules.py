"""Switch the rules of Newton's method off one at a time, and count what each is worth.

The problems are those of the sweeps with d = 1 that take many steps, and few vertices. A rule that
changes no row has no reason to stay. The script only counts, and always exits with status 0.
"""

import argparse
import math
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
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
    "front_shortest": 0,
    "full_step": 0,
    "sets_cycle": 0,
    "marches": 1,
    "march_shortest": 0,
    "poor_start": math.inf,
    "near": 0,
    "first_sigma": 0,
    "widest_gap": math.inf,
    "memory": 1,
    "least_decrease": 0,
    "length_growth": math.inf,
    "noise": 0,
    "corrections": 0,
    "jammed": 0,
    "inexact": 0,
    "fast_reduction": SETTINGS.reduction,
    "centred": 1,
    "minor": 0,
    "least_gap": 0,
    "suspect": math.inf,
    "returns": 0,
    "handover_again": 1,
    "spans": (4,),
}
DRAWS: dict[str, Callable[[int], Case]] = {
    "plain": random_case,
    "controls": with_a_control,
    "fronts": lambda seed: random_front(seed).case(),
    "systems": random_system,
}
_MANY_STEPS, _FEW_VERTICES, _MOST_STEPS = 12, 3000, 200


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


def hard_cases(count: int) -> Iterator[tuple[str, Case, int]]:
    """Yield those of the first seeds that are worth the time, with their steps."""
    for name, draw in DRAWS.items():
        for seed in range(count):
            case = draw(seed)
            points = case.mesh.coordinates.dat.data_ro
            if points.shape[1] == 2 and len(points) <= _FEW_VERTICES:
                steps = steps_of(case)
                if steps is not None and steps >= _MANY_STEPS:
                    yield f"{name} {seed}", case, steps


def main() -> int:
    """Print a row for each rule."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200, help="seeds of each sweep (default 200)")
    parser.add_argument("--only", nargs="+", choices=OFF, default=list(OFF), metavar="SETTING")
    args = parser.parse_args()
    if PETSc.COMM_WORLD.size > 1:
        parser.error("it needs one MPI rank")
    PETSc.Options()["options_left"] = False  # PETSc reads the command line too.
    warnings.simplefilter("ignore", RuntimeWarning)
    cases = list(hard_cases(args.count))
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
