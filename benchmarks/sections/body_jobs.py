"""The measurements for d = 3."""

from dataclasses import replace

from harness.launch import Record
from harness.timing import peak_gib, timed
from solids import cored_ball, solid_file

import stcontrol as stc
from sections.paper_case_jobs import product_seconds

_WARM_UP, _CUBE = 13, (1, 1, 1)


def body(n: int, product: bool = False, to_the_end: bool = False) -> Record:
    """Time the sparse moving target on the cube, with its mesh."""
    problem = stc.examples.moving_target()

    def work(n: int) -> stc.Solution:
        return stc.solve(problem, stc.box_mesh(n, _CUBE, progress=False), progress=False)

    work(_WARM_UP)
    solution, seconds = timed(lambda: work(n))
    record = _record(solution, seconds)
    if product:
        record["product_seconds"] = product_seconds(problem, solution)
    if to_the_end:
        mesh = solution.state.function_space().mesh()
        exact = stc.solve(problem, mesh, rtol=1e-10, initial_guess=solution, progress=False)
        record["converged_objective"] = exact.objective
    return record


def solid(n: int) -> Record:
    """Time it on the cored ball, with edges of 1/n and as many steps, from Gmsh's file on."""
    walls = {"base": stc.Dirichlet(), "skin": stc.Neumann()}
    problem = replace(stc.examples.moving_target(), boundary=walls)

    def work(n: int) -> tuple[stc.Solution, float]:
        with solid_file(cored_ball, 1 / n) as path:
            return timed(
                lambda: stc.solve(
                    problem, stc.cylinder_mesh(path, 1, n, progress=False), progress=False
                )
            )

    work(_WARM_UP)
    return _record(*work(n))


def _record(solution: stc.Solution, seconds: float) -> Record:
    return {
        "vertices": solution.state.function_space().dim(),
        "cells": solution.control.function_space().dim(),
        "objective": solution.objective,
        "iterations": [step.linear_iterations for step in solution.history],
        "seconds": seconds,
        "peak_gib": peak_gib(),
    }


JOBS = body, solid
