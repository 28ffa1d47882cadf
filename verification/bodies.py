"""Check d = 3: rates, a published solution, the limit d = 2, pyadjoint, and one to three ranks.

It needs the gmsh package, and starts mpiexec itself.
"""

import argparse
import math
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from typing import Any
from unittest import mock

import firedrake as fd
import numpy as np
from jitter import jitter
from manufactured import Manufactured, l2_errors
from matplotlib.figure import Figure
from planted import FAULTS
from scripting import finish, parse, say, steps
from solids import ball_mesh, ball_problem, cored_ball, solid_file

import stcontrol as stc
from stcontrol.verification.verify import GROUPS, report_on

RATE_SLACK, ROUND_OFF, SAME = 0.2, 1e-12, 1e-9
CUBE = 1, 1, 1


@dataclass(frozen=True)
class Row:
    """One figure. A rate comes with its `errors` at these `n`."""

    name: str
    measured: float
    wanted: str
    passed: bool
    n: Sequence[int] = ()
    errors: Sequence[float] = ()

    @classmethod
    def rate(cls, name: str, sizes: Sequence[int], errors: Any, expected: int) -> "Row":
        """Return the rate between the two finest meshes."""
        rate = math.log(errors[-2] / errors[-1]) / math.log(sizes[-1] / sizes[-2])
        return cls(name, rate, f"rate {expected}", rate >= expected - RATE_SLACK, sizes, [*errors])

    def __str__(self) -> str:
        errors = " ".join(f"{error:.2e}" for error in self.errors)
        verdict = "pass" if self.passed else "FAIL"
        return f"{self.name:48} {self.measured:9.3g}  {self.wanted:9} {verdict}  {errors}"


def manufactured(sizes: Sequence[int]) -> Iterator[Row]:
    """A solution with a reaction, bounds, μ and wall data, on Kuhn's mesh and on a jittered one."""
    case = Manufactured(3, "Dirichlet data")
    for kind in ("Kuhn", "jittered"):
        errors = []
        for n in sizes:
            mesh = stc.box_mesh(n, CUBE, progress=False)
            mesh = mesh if kind == "Kuhn" else jitter(mesh, n)
            errors.append(case.errors(stc.solve(case.problem(), mesh, rtol=1e-7, progress=False)))
        for field, own, expected in zip("upz", np.transpose(errors), (2, 2, 1), strict=True):
            yield Row.rate(f"manufactured, {kind}: {field}", sizes, own, expected)


def heat(sizes: Sequence[int]) -> Iterator[Row]:
    """Heat, of Götschel and Minion as LibPFASST states it, on one octant."""
    rho, rate, objective = 0.05, 12 * math.pi**2, 300.108643 / 8

    def shape(x: Any) -> Any:
        return math.prod(fd.sin(2 * fd.pi * c) for c in x)

    def state(x: Any, t: Any) -> Any:
        return -(1 / (rate**2 * rho) + (1 - t) / (rate * rho)) * shape(x)

    problem = stc.Problem(
        target=lambda x, t: state(x, t) - (1 + rate * (1 - t)) * shape(x),
        initial=lambda x: state(x, 0),
        rho=rho,
    )
    exact = state, lambda x, t: (1 - t) * shape(x), lambda x, t: -(1 - t) * shape(x) / rho
    errors = []
    for n in sizes:
        mesh = stc.box_mesh(n, (0.5,) * 3, progress=False)
        found = stc.solve(problem, mesh, rtol=1e-8, progress=False)
        errors.append([*l2_errors(found, *exact), abs(found.objective / objective - 1)])
    for field, own, expected in zip("upzJ", np.transpose(errors), (2, 2, 1, 2), strict=True):
        yield Row.rate(f"Heat: {field}", sizes, own, expected)


def flat(sizes: Sequence[int]) -> Iterator[Row]:
    """The moving target for d = 2, in a cube whose top and bottom are insulated."""
    plane = stc.examples.moving_target()
    walls = dict.fromkeys(range(1, 5), stc.Dirichlet()) | dict.fromkeys((5, 6), stc.Neumann())
    body = replace(plane, target=lambda x, t: plane.target([x[0], x[1]], t), boundary=walls)

    def objective(problem: stc.Problem, n: int, d: int) -> float:
        mesh = stc.box_mesh(n, CUBE[:d], progress=False)
        return stc.solve(problem, mesh, rtol=1e-8, progress=False).objective

    coarse, fine = (objective(plane, k * sizes[-1], 2) for k in (2, 4))
    limit = (4 * fine - coarse) / 3
    errors = [abs(objective(body, n, 3) / limit - 1) for n in sizes]
    yield Row.rate(f"no x₃: J against {limit:.5e} for d = 2", sizes, errors, 2)


def pyadjoint(_: Sequence[int]) -> Iterator[Row]:
    """`verify` on a Gmsh solid, as it is and with each planted fault."""
    problem, mesh = ball_problem(), ball_mesh(0.5, 1, 3)
    report = stc.verification.verify(problem, mesh, progress=False)
    for name in ("adjoint equation", "gradient at a random control", "second derivative"):
        measured = report[name].measured
        yield Row(f"pyadjoint: {name}", measured, f"≤ {ROUND_OFF:g}", measured <= ROUND_OFF)
    failures = sum(check.verdict not in ("pass", "empty") for check in report.checks)
    yield Row("pyadjoint: rows that do not pass", failures, "0", report.passed)
    for plant in FAULTS:
        with ExitStack() as stack:
            plant(lambda *change: stack.enter_context(mock.patch.object(*change)))
            checks = report_on(problem, mesh, GROUPS[:2]).checks
        failures = sum(check.verdict == "FAIL" for check in checks)
        yield Row(
            f"planted: {plant.__name__.replace('_', ' ')}", failures, "≥ 1 fails", failures > 0
        )


def further(_: Sequence[int]) -> Iterator[Row]:
    """`verify` on that solid with laws of u by material, and with a list of further controls."""

    def gain(u: Any) -> Any:
        return 1 + (u - 300) / 10

    laws = {
        "capacity": {"core": lambda u: 2 + fd.sin(u), "shell": 1},
        "diffusion": {"core": 0.2, "shell": gain},
        "velocity": lambda u: [gain(u), 0, 0.3],
    }
    controls = [
        stc.CellControl(gain, steady=True, linear_cost=lambda u: 1e-3 * fd.sin(u)),
        stc.WallControl("base", rho=0.1, mu=0),
        stc.InitialControl(rho=1e-2, mu=0),
        stc.Actuators([1, lambda x: x[0]], 2, "skin", gain, rho=[0.1, 0.2], mu=0),
    ]
    for name, changes in ("laws", laws), ("controls", {"control": controls}):
        report = report_on(ball_problem(**changes), ball_mesh(0.5, 1, 3), GROUPS[:2])
        failures = sum(check.verdict not in ("pass", "empty") for check in report.checks)
        yield Row(f"further {name}: rows that do not pass", failures, "0", report.passed)


def ranks(sizes: Sequence[int]) -> Iterator[Row]:
    """A Gmsh solid of two materials, with data on its walls."""
    variables = os.environ | {
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "OMPI_MCA_mpi_yield_when_idle": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    script, found = [sys.executable, os.path.abspath(__file__), "--report", "--n", "2"], []
    for count in (1, 2, 3):
        command = ["mpiexec", "-n", str(count), *script, str(sizes[0])]
        run = subprocess.run(command, env=variables, stdout=subprocess.PIPE, check=True)
        found.append(float(run.stdout.split()[-1]))
    for count, objective in enumerate(found[1:], start=2):
        gap = abs(objective / found[0] - 1)
        yield Row(
            f"J = {found[0]:.9f} on one rank against {count}", gap, f"≤ {SAME:g}", gap <= SAME
        )


def two_materials(n: int) -> float:
    """Return J for the ball whose core conducts a fifth as well as its shell."""
    with solid_file(cored_ball, 1 / n) as path:
        mesh = stc.cylinder_mesh(path, 1, n, progress=False)
    space = fd.FunctionSpace(mesh, "DG", 0)
    core = fd.dx(stc.marker_names(mesh).cells["core"])
    is_core = fd.assemble(fd.TestFunction(space) * core).dat.data_ro > 0
    diffusion = fd.Function(space)
    diffusion.dat.data[:] = np.where(is_core, 0.2, 1)
    return stc.solve(ball_problem(diffusion=diffusion), mesh, rtol=1e-11, progress=False).objective


PARTS = {part.__name__: part for part in (manufactured, heat, flat, pyadjoint, further, ranks)}


def draw(rows: list[Row]) -> Figure:
    """Plot each row of errors against h."""
    figure = Figure(figsize=(9, 6), layout="constrained")
    ax = figure.subplots()
    for i, row in enumerate(k for k in rows if k.errors):
        label = f"{row.name}, rate {row.measured:.2f}"
        ax.loglog(1 / np.array(row.n), row.errors, "os^v"[i % 4] + "-", label=label)
        ax.set_xticks(1 / np.array(row.n), [f"1/{n}" for n in row.n])
    ax.set_xticks([], minor=True)
    ax.set(xlabel="h", ylabel="L² error, or for J the relative error", title="d = 3")
    if ax.lines:
        figure.legend(loc="outside right center", fontsize="small")
    return figure


def main(argv: list[str] | None = None) -> int:
    """Print each figure beside what it should be."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=PARTS, default=list(PARTS), help="parts to run"
    )
    parser.add_argument(
        "--n", type=steps, nargs="+", default=[8, 16, 24], help="steps on each axis"
    )
    parser.add_argument("--report", action="store_true", help=argparse.SUPPRESS)
    args = parse(parser, "bodies", argv)
    if args.report:
        say(repr(two_materials(args.n[-1])))
        return 0
    if len(sizes := sorted(set(args.n))) < 2:
        parser.error("a rate needs two different values of n")
    if fd.COMM_WORLD.size > 1 and "ranks" in args.only:
        parser.error("run the part ranks without mpiexec, which it starts itself")
    rows = []
    for name in args.only:
        for row in PARTS[name](sizes):
            say(row)
            rows.append(row)
    return finish(args, draw(rows), list(map(asdict, rows)), all(row.passed for row in rows))


if __name__ == "__main__":
    sys.exit(main())
