"""Print the figures for the further controls. It exits with status 1 if a goal is missed."""

import runpy
import sys
from collections.abc import Iterator
from functools import partial

from harness.goals import Goal, head, row
from harness.launch import ROOT
from harness.linear_solves import tallied
from harness.parts import run_parts
from harness.timing import timed
from peers import rail_stepper
from problems import further_controls as further

import stcontrol as stc

solve = partial(stc.solve, progress=False)


def known(_: int) -> Iterator[Goal]:
    """Problems whose J is known, for n = 16, 32 and 64."""
    head("Problem", "J at n = 64", "Known", "Error, %", "Steps on the final mesh")
    for build in further.bilinear, further.backwards, further.lamp, further.harvest, further.ends:
        case, name = build(), build.__name__
        found = [solve(case.problem, case.mesh(n)) for n in (16, 32, 64)]
        error, steps = (
            abs(found[-1].objective / case.objective - 1),
            [len(k.history) for k in found],
        )
        row(name, f"{found[-1].objective:.6g}", f"{case.objective:.6g}", 100 * error, steps)
        yield Goal(f"{name}: error of J, %", 100 * error, "≤", 0.5)
        yield Goal(f"{name}: steps", max(steps), "≤", 10)


def rail(_: int) -> Iterator[Goal]:
    """The demo's rail, against a time stepper with P2 elements."""
    sys.path.append(str(ROOT / "demos"))
    demo = runpy.run_path(str(ROOT / "demos" / "cooled_rail.py"))
    problem, section = demo["problem"], demo["section"]
    found = solve(problem, stc.cylinder_mesh(section(n := demo["STEPS"]), demo["DURATION"], 8 * n))
    replayed = rail_stepper.objective(problem, section(n), found, 24)
    head("J", "Time stepper")
    row(f"{found.objective:.5g}", f"{replayed:.5g}")
    yield Goal("Rail: J off by, %", 100 * abs(found.objective / replayed - 1), "≤", 3)


def growth(n: int) -> Iterator[Goal]:
    """The sparse moving target with each kind, at n = 32 and on the large mesh."""
    head("Control", "GMRES at 32", f"at {n}", "Solve, s", "Over the cells")
    plain = None
    for name, problem in {
        "cells": stc.examples.moving_target(),
        **further.for_two_dimensions(),
    }.items():
        with tallied() as tally:
            small = solve(problem, stc.box_mesh(32, progress=False))
            large, seconds = timed(partial(solve, problem, stc.box_mesh(n, progress=False)))
        before, after = ([k.linear_iterations for k in own.history] for own in (small, large))
        plain = plain or seconds
        row(name, before, after, seconds, seconds / plain)
        yield Goal(f"{name}: rise of the most iterations", max(after) / max(before), "≤", 1.5)
        yield Goal(f"{name}: time over the cells'", seconds / plain, "≤", 4)
        yield Goal(f"{name}: rescues by MUMPS", tally.rescues, "≤", 0)
        del large


if __name__ == "__main__":
    sys.exit(run_parts(__doc__, [known, rail, growth], n=128))
