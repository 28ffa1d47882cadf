"""The command line of a benchmark that has several parts."""

import argparse
from collections.abc import Callable, Iterable, Sequence

from firedrake.petsc import PETSc

from harness.goals import Goal, verdict


def run_parts(
    description: str | None, parts: Sequence[Callable[[int], Iterable[Goal]]], n: int
) -> int:
    """Run those that the flags ask for, each with the size n, and return the exit status."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--only", nargs="+", choices=named, default=list(named), help="parts to run"
    )
    parser.add_argument("--n", type=int, default=n, help=f"steps of the large meshes (default {n})")
    args = parser.parse_args()
    PETSc.Options()["options_left"] = False  # PETSc reads the command line too.
    goals: list[Goal] = []
    for name in args.only:
        print(f"{named[name].__doc__}\n", flush=True)
        goals += named[name](args.n)
        print()
    return verdict(goals)
