"""The measurements on the paper's cases, and on the peer."""

import math
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from harness.launch import Record
from harness.timing import assembled, peak_gib, timed, with_added_gib
from peers import time_stepping

import stcontrol as stc
from stcontrol.backend.phases import EVENTS
from stcontrol.mesh.domain import Domain
from stcontrol.optimality.jacobian import Jacobian
from stcontrol.optimality.result import values_of
from stcontrol.optimality.system import System

# Large enough for multigrid and a coarser mesh, so that every kernel gets compiled and loaded.
_WARM_UP = 13


def mesh(n: int, builder: str) -> Record:
    """Time box_mesh or UnitCubeMesh."""
    build = stc.box_mesh if builder == "box_mesh" else lambda n: fd.UnitCubeMesh(n, n, n)
    assembled(build, 4)
    _, seconds = timed(lambda: assembled(build, n))
    return {"seconds": seconds, "peak_gib": peak_gib()}


def solve(
    example: str, mu: float, scheme: str, n: int, rtol: float = 1e-5, details: bool = False
) -> Record:
    """Time a mesh and a solve on it. `details` adds a second solve and a Jacobian product."""
    problem = getattr(stc.examples, example)(mu=mu)

    def solve_on(mesh: fd.MeshGeometry, **options: Any) -> stc.Solution:
        return stc.solve(problem, mesh, scheme=scheme, progress=False, **{"rtol": rtol} | options)

    solve_on(assembled(stc.box_mesh, _WARM_UP))
    PETSc.Log.begin()
    box, mesh_seconds = timed(lambda: assembled(stc.box_mesh, n))
    solution, seconds = timed(lambda: solve_on(box))
    record = {
        "objective": solution.objective,
        "steps": len(solution.history),
        "iterations": sum(step.linear_iterations for step in solution.history),
        "mesh_seconds": mesh_seconds,
        "solve_seconds": seconds,
        "peak_gib": peak_gib(),
        "phase_seconds": {name: event.getPerfInfo()["time"] for name, event in EVENTS.items()},
    }
    if details:
        record["second_solve_seconds"] = timed(lambda: solve_on(box))[1]
        record["product_seconds"] = product_seconds(problem, solution)
        record["converged_objective"] = solve_on(box, rtol=1e-10, initial_guess=solution).objective
    return record


def side_by_side(example: str, mu: float, n: int) -> Record:
    """Time a mesh and a solve that each rank does whole and alone."""
    problem, build = getattr(stc.examples, example)(mu=mu), partial(stc.box_mesh, comm=fd.COMM_SELF)

    def work(n: int) -> stc.Solution:
        return stc.solve(problem, assembled(build, n), progress=False)

    work(_WARM_UP)
    return {"seconds": timed(lambda: work(n))[1]}


def product_seconds(problem: stc.Problem, solution: stc.Solution) -> float:
    """Return the median time of a product with Newton's matrix at the solution."""
    system = System(problem, Domain.of(solution.state.function_space().mesh()), solution.scheme)
    system.move_to(values_of(solution, system.domain) - system.origin)
    matrix = Jacobian(system, {}).assemble()
    vector, product = matrix.createVecs()
    vector.setRandom()
    seconds = [
        timed(lambda: matrix.mult(vector, product))[1]
        for _ in range(200 if system.domain.dimension < 3 else 40)
    ]
    matrix.destroy()
    return float(np.median(seconds))


def cut(n: int) -> Record:
    """Time a cut of the moving target beside its Newton steps, and find the memory that it adds."""
    problem, steps = stc.examples.moving_target(), []
    stc.solve(problem, stc.box_mesh(_WARM_UP), progress=False).plot()
    solution = stc.solve(problem, stc.box_mesh(n), progress=False, callback=steps.append)
    ends = [step.seconds for step in steps[-len(solution.history) :]]
    record: Record = {"step_seconds": min(np.diff(ends)), "cuts": {}}
    for name, work in {
        "arrays of all five fields, the first time": lambda: solution.at_time(0.31),
        "arrays of all five fields": lambda: solution.at_time(0.77),
        "picture of the state": lambda: stc.plotting.cut(solution.state, 0.31).figure.canvas.draw(),
        "picture of the control": lambda: stc.plotting.cut(
            solution.control, 0.31
        ).figure.canvas.draw(),
    }.items():
        (_, seconds), gib = with_added_gib(lambda work=work: timed(work))
        record["cuts"][name] = seconds, gib
    return record


def peer_gradient(example: str, mu: float, n: int, d: int = 2) -> Record:
    """Time one gradient of the peer, with its tape and its solvers made."""
    level = time_stepping.TimeStepping(getattr(stc.examples, example)(mu=mu), n, d)
    z = np.zeros((n, math.factorial(d) * n**d))
    level.evaluate(z)
    return {"seconds": min(timed(lambda: level.evaluate(z))[1] for _ in range(2))}


def peer_solve(
    example: str, mu: float, n: int, limit: float, nested: bool = True, d: int = 2
) -> Record:
    """Time the peer until its J is close to the least that it finds."""
    problem = getattr(stc.examples, example)(mu=mu)
    time_stepping.optimise(problem, 4, limit=0, d=d)
    run = time_stepping.optimise(problem, n, limit=limit, nested=nested, d=d)
    return {
        "objective": min(run.objectives),
        "gradients": run.arrival() + 1,
        "seconds": run.seconds[run.arrival()],
        "converged": bool(run.converged),
    }


JOBS = mesh, solve, side_by_side, cut, peer_gradient, peer_solve
