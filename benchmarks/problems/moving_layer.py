"""A problem with a known solution, whose state and adjoint have a steep layer that moves.

With s = (x₁ − 0.3 − 0.4 t) / width and S = Π sin πxᵢ,

    u = S tanh s,      p = 0.1 S (1 − t) / cosh² s.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import firedrake as fd

import stcontrol as stc
from stcontrol.adaptivity.run import Limits, Run
from stcontrol.mesh.domain import Domain
from stcontrol.progress import Progress
from stcontrol.solver import Solver

RHO, MU, BOUNDS, WIDTH = 1e-2, 0.01, (-5, 5), 0.04


def start_run(
    problem: stc.Problem,
    mesh: fd.MeshGeometry,
    max_vertices: int,
    scheme: str,
    goal: str = "energy",
) -> Run:
    """Begin what `solve_adaptive` does by default, so that each level can be looked at."""
    defaults = stc.solve_adaptive.__kwdefaults__
    domain, limits = Domain.of(mesh), (defaults["rtol"], defaults["max_iterations"])
    solver = Solver(problem, domain, Progress(mesh.comm, False), scheme, *limits, None)
    return Run(
        problem, solver, Limits.checked(max_vertices, None, None, defaults["fraction"], goal), None
    )


@dataclass(frozen=True)
class MovingLayer:
    """The case with d space dimensions."""

    d: int

    def fields(self, x: Any, t: Any) -> tuple[Any, Any]:
        """Return u and p."""
        shape, layer = (
            math.prod(fd.sin(fd.pi * c) for c in x),
            fd.tanh((x[0] - 0.3 - 0.4 * t) / WIDTH),
        )
        return shape * layer, 0.1 * shape * (1 - t) * (1 - layer**2)

    def state(self, x: Any, t: Any) -> Any:
        """Return u."""
        return self.fields(x, t)[0]

    def control(self, x: Any, t: Any) -> Any:
        """Return z."""
        return fd.max_value(BOUNDS[0], -fd.max_value(self.fields(x, t)[1] - MU, 0) / RHO)

    def problem(self) -> stc.Problem:
        """Return the problem that these solve."""

        def laplacian(w: Any) -> Any:
            return sum(w.dx(i).dx(i) for i in range(self.d))

        def source(x: Any, t: Any) -> Any:
            u = self.state(x, t)
            return u.dx(self.d) - laplacian(u) + u**3 - self.control(x, t)

        def target(x: Any, t: Any) -> Any:
            u, p = self.fields(x, t)
            return u + p.dx(self.d) + laplacian(p) - 3 * u**2 * p

        return stc.Problem(
            target=target,
            source=source,
            initial=lambda x: self.fields(x, 0)[0],
            reaction=lambda u: u**3,
            rho=RHO,
            mu=MU,
            bounds=BOUNDS,
        )

    def error(self, solution: stc.Solution) -> float:
        """Return √(‖∇ₓ(u − u_h)‖² + ‖∇ₓ(p − p_h)‖² / ρ), which the indicator estimates."""
        *x, t = fd.SpatialCoordinate(solution.state.function_space().mesh())
        u, p = self.fields(x, t)
        squares = (
            (u - solution.state).dx(i) ** 2 + (p - solution.adjoint).dx(i) ** 2 / RHO
            for i in range(self.d)
        )
        return math.sqrt(fd.assemble(sum(squares) * fd.dx(degree=5)))

    def levels(self, max_vertices: int, scheme: str) -> Iterator[tuple[int, float, float]]:
        """Yield the vertices, the estimate and the error of each level of an adaptive run."""
        run = start_run(self.problem(), stc.box_mesh(8, (1,) * self.d), max_vertices, scheme)
        while True:
            level = run.solution.levels[-1]
            yield level.vertices, level.estimate, self.error(run.solution)
            if not run.advance():
                return
