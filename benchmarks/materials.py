"""Print the figures for real materials. It exits with status 1 if a goal is missed.

`tissue` needs the gmsh package.
"""

import math
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from harness.goals import Goal, head, row
from harness.parts import run_parts
from harness.timing import timed
from peers import finite_volumes
from problems import real_materials as real

import stcontrol as stc

solve = partial(stc.solve, progress=False)


def tissue(_: int) -> Iterator[Goal]:
    """Tissue in SI units, against a separate radial code."""
    head("Vertices", "J", "Error, %", "q₁ at first", "q₂ at first", "Steps", "Solve, s")
    errors = []
    for steps in (0.011, 15), (0.008, 10):
        found, seconds = timed(partial(solve, real.tissue(), real.tissue_mesh(*steps)))
        errors.append(100 * abs(found.objective / real.TISSUE_J - 1))
        vertices = f"{found.state.function_space().dim():,}"
        objective = f"{found.objective:.5f}"
        row(vertices, objective, errors[-1], *found.amplitudes[0], len(found.history), seconds)
    yield Goal("Tissue: error of J, %", errors[0], "≤", 5)
    yield Goal("Tissue: on the finer mesh", errors[1], "<", errors[0])


def burgers(_: int) -> Iterator[Goal]:
    """Mittelmann's J, and the error of an exact state."""
    found = solve(real.burgers(), stc.box_mesh((200, 100), (1,), 1.58))
    yield Goal("Burgers: error of J", abs(found.objective - real.BURGERS_J), "≤", 2e-6)
    head("n", "Error of u")
    errors = []
    for n in (64, 128, 256):
        errors.append(state_error(n))
        row(n, errors[-1])
    yield Goal("Burgers: rate of the state", math.log2(errors[-2] / errors[-1]), "≥", 1.9)


def state_error(n: int) -> float:
    """Return the L² error of the exact state of Burgers' equation on n × n/2 steps."""
    mesh = stc.box_mesh((n, n // 2), (4,))
    *x, t = fd.SpatialCoordinate(mesh)
    state = stc.simulate(real.free_burgers(), mesh, 0, progress=False)
    return math.sqrt(fd.assemble((state - real.cole_hopf(x, t)) ** 2 * fd.dx(degree=5)))


def replayed(data: Any, n: int, cells: int) -> tuple[stc.Solution, int, float]:
    """Return the solution, its steps on all levels, and J for its control by finite volumes."""
    steps: list[Any] = []
    found = solve(stc.Problem(**data()), mesh := stc.box_mesh(n, (1,)), callback=steps.append)
    by_place = np.lexsort(stc.mesh.domain.Domain.of(mesh).centres().T.round(9))
    table = found.control.dat.data_ro[by_place].reshape(n, 2, n)  # A square has two triangles.

    def control(x: Any, times: Any) -> Any:
        (i, across), (j, up) = np.divmod(n * x, 1), np.divmod(n * times[:, None], 1)
        return table[j.astype(int), (up > across).astype(int), i.astype(int)]

    return found, len(steps), finite_volumes.objective(data(np), control, cells)


def sharp(_: int) -> Iterator[Goal]:
    """A viscous shock, latent heat, and a κ that varies tenfold, against a time stepper."""
    head("Problem", "n", "Steps on all levels", "J", "Time stepper")
    for data, n, cells in (
        (real.shock, 200, 1000),
        (real.melting, 100, 300),
        (real.softening, 100, 200),
    ):
        found, steps, objective = replayed(data, n, cells)
        row(name := data.__name__, n, steps, f"{found.objective:.5g}", f"{objective:.5g}")
        yield Goal(f"{name}: J off by, %", 100 * abs(found.objective / objective - 1), "≤", 3)
        yield Goal(f"{name}: steps", steps, "≤", 30)


def speed(n: int) -> Iterator[Goal]:
    """The sparse moving target, with c(u) and κ(u) and without. The least of three."""
    problems, seconds = (stc.examples.moving_target(), real.moving_target()), []
    for problem in problems:
        solve(problem, stc.box_mesh(20, progress=False))
    for problem in 3 * problems:
        seconds.append(timed(partial(solve, problem, stc.box_mesh(n, progress=False)))[1])
    head("Without, s", "With, s")
    row(without := min(seconds[::2]), with_laws := min(seconds[1::2]))
    yield Goal("Time with c(u) and κ(u) over that without", with_laws / without, "≤", 3)


if __name__ == "__main__":
    sys.exit(run_parts(__doc__, [tissue, burgers, sharp, speed], n=64))
