"""Replay the schedule of demos/cooled_rail.py by the implicit midpoint rule, with P2 on Ω."""

from typing import Any

import firedrake as fd
import numpy as np


def objective(problem: Any, section: fd.MeshGeometry, solution: Any, steps: int) -> float:
    """Return J for the solution's amplitudes, with so many steps in each of their intervals."""
    space, sprays = fd.FunctionSpace(section, "P", 2), problem.control
    u, before, v = fd.Function(space), fd.Function(space), fd.TestFunction(space)
    amplitudes, step = fd.Constant(solution.amplitudes[0]), fd.Constant(1)
    x, middle, dx, ds = (
        fd.SpatialCoordinate(section),
        (u + before) / 2,
        fd.dx(degree=6),
        fd.ds(degree=6),
    )
    z = sum(q * shape(x) for q, shape in zip(amplitudes, sprays.shapes, strict=True))
    equation = problem.capacity(middle) * (u - before) / step * v * dx
    equation += problem.diffusion(middle) * fd.dot(fd.grad(middle), fd.grad(v)) * dx
    equation += (problem.boundary.reaction(middle) - sprays.gain(middle) * z) * v * ds
    solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(equation, u))
    u.assign(problem.initial)
    lengths = np.diff(solution.times)
    for length, row in zip(lengths, solution.amplitudes, strict=True):
        amplitudes.assign(row)
        step.assign(length / steps)
        for _ in range(steps):
            before.assign(u)
            solver.solve()
    effort = problem.rho / 2 * np.sum(lengths @ solution.amplitudes**2)
    return float(fd.assemble((u - problem.terminal_target) ** 2 / 2 * dx) + effort)
