"""Solve the problems of field_problems.py with default settings, beside a git revision if given.

Each solve has a process of its own on one rank, with its kernels compiled beforehand. Its time
includes marching and the coarser meshes. The script exits with status 1 if a goal is missed.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from firedrake.petsc import PETSc
from harness.goals import Goal, head, row, verdict
from harness.launch import ROOT, Record, environment, export
from harness.linear_solves import tallied
from problems.field_problems import PLUME, PUBLISHED, nucleus, spiral

import stcontrol as stc

BUILT = {"Nucleus": nucleus, "Spiral": spiral}
NAMES = [*PUBLISHED, *BUILT]
SLOWER = {"Slow wave": 2, "Slow target": 2}
LONG = {"Disc", "Spiral"}  # These are to take a third of the last release's time.


def measure(name: str, changes: dict[str, Any], options: dict[str, Any]) -> Record:
    """Solve one problem with these changes."""
    warnings.simplefilter("ignore", RuntimeWarning)
    case = BUILT[name]() if name in BUILT else PUBLISHED[name]
    problem = replace(case.problem, **changes)
    for mesh, limit in ((case.mesh(0.2), 8), (case.mesh(), 500)):
        steps, start = [], time.perf_counter()
        try:
            with tallied() as tally:
                found = stc.solve(
                    problem,
                    mesh,
                    max_iterations=limit,
                    progress=False,
                    callback=steps.append,
                    **options,
                )
        except stc.ConvergenceError as error:
            found = getattr(error, "best", None) or error.solution
    return {
        "converged": found.converged,
        "J": found.objective,
        "all": len(steps),
        "final": len(found.history),
        "failures": tally.failures + tally.rescues,
        "seconds": time.perf_counter() - start,
    }


def launch(name: str, root: Path = ROOT, patience: float | None = None, **changes: Any) -> Record:
    """Measure with the checkout at `root`, or time out after so many seconds."""
    options = {"scheme": "consistent"} if name in LONG else {}  # That is the release's default.
    command = [sys.executable, __file__, "--measure", json.dumps([name, changes, options])]
    run = subprocess.run(
        command, env=environment(1, root), stdout=subprocess.PIPE, check=True, timeout=patience
    )
    return json.loads(run.stdout.splitlines()[-1])


def table(names: list[str], old: Path | None, patience: float) -> Iterator[Goal]:
    """Print a row for each problem, and yield its goals."""
    head("Problem", "J₀", "J", "Steps", "on the final mesh", "Time, s", *["Before, s"] * bool(old))
    for name in names:
        case, now, free = PUBLISHED.get(name), launch(name), launch(name, bounds=(0, 0))
        values = (f"{k['J']:.5g}" for k in (free, now))
        before = old and _before(old, patience, name)
        times = _seconds(now), *([_seconds(before)] if before else [])
        row(name, *values, now["all"], now["final"], *times)
        yield Goal(
            f"{name}: solves that fail", sum(not k["converged"] for k in (now, free)), "≤", 0
        )
        if case and case.free:
            yield Goal(f"{name}: error of J₀", abs(free["J"] / case.free - 1), "≤", 0.02)
        if case and case.least:
            yield Goal(f"{name}: J over the known one", now["J"] / case.least, "≤", 1.02)
        if name in LONG:
            yield Goal(f"{name}: linear solves that fail", now["failures"], "≤", 0)
            if before:
                ratio = now["seconds"] / before["seconds"]
                yield Goal(f"{name}: time over that before", ratio, "≤", 1 / 3)
        if name != "Spiral":
            is_hard = name == "Invasion" or name.endswith("μ = 1")
            yield Goal(f"{name}: steps", now["all"], "≤", 120 if is_hard else 60)
            most = 25 if name in ("Disc", "Slow wave") else 15
            yield Goal(f"{name}: steps on the final mesh", now["final"], "≤", most)
        if name in SLOWER:
            ratio = now["seconds"] / launch(name, diffusion=1.0)["seconds"]
            yield Goal(f"{name}: time over that for κ = 1", ratio, "≤", SLOWER[name])
    if "Plume" in names:
        closed, mesh = replace(PLUME, boundary=stc.Dirichlet()), PUBLISHED["Plume"].mesh()
        u = stc.simulate(closed, mesh, 0, scheme="upwind", progress=False).dat.data_ro
        yield Goal("Plume, upwind: undershoot over peak", float(-u.min() / u.max()), "≤", 0.02)
        yield Goal("Plume, upwind: error of the peak", float(abs(u.max() / 1.18 - 1)), "≤", 0.05)


def _before(root: Path, patience: float, name: str) -> Record:
    try:
        return launch(name, root, patience)
    except subprocess.TimeoutExpired:
        return {"seconds": patience, "converged": None}


def _seconds(record: Record) -> str:
    endings = {True: "", False: ", fails", None: ", stopped"}
    return f"{record['seconds']:.1f}{endings[record['converged']]}"


def main() -> int:
    """Print the table and the goals."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", nargs="?", help="what to compare with")
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES, metavar="NAME")
    parser.add_argument("--patience", type=float, default=180, help="seconds for the revision")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    args = parser.parse_args()
    PETSc.Options()["options_left"] = False  # PETSc reads the command line too.
    if args.measure:
        print(json.dumps(measure(*json.loads(args.measure))))
        return 0
    with tempfile.TemporaryDirectory() as folder:
        if args.revision:
            export(args.revision, Path(folder))
        goals = list(table(args.only, args.revision and Path(folder), args.patience))
    return verdict(goals)


if __name__ == "__main__":
    sys.exit(main())
