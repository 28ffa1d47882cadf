"""Problems with known solutions on the unit interval, square and cube, with all five sets.

With a shape S(x) that meets the wall condition with zero data,

    u = S cos 2t + w,      p = −0.15 S sin 2πt.

z follows from p by the projection, f from the state equation and u_Q from the adjoint equation.
The lift w gives the wall its data. It is zero in the case "Dirichlet".
"""

import math
from dataclasses import dataclass
from typing import Any

import firedrake as fd
from firedrake import cos, exp, max_value, min_value, pi, sin

import stcontrol as stc

WALLS = ["Dirichlet", "Dirichlet data", "Neumann", "Robin"]
RHO, MU, BOUNDS = 1e-2, 0.02, (-3, 5)
ALPHA = 2 * math.tan(1)  # So that cos(2x − 1) meets the Robin condition at both ends.


def l2_errors(solution: stc.Solution, *exact: Any) -> list[float]:
    """Return the L² distances of u, p and z from three functions of (x, t)."""
    *x, t = fd.SpatialCoordinate(solution.state.function_space().mesh())
    pairs = zip((solution.state, solution.adjoint, solution.control), exact, strict=True)
    return [math.sqrt(fd.assemble((found - f(x, t)) ** 2 * fd.dx(degree=5))) for found, f in pairs]


@dataclass(frozen=True)
class Manufactured:
    """The case with d space dimensions and one of the WALLS."""

    d: int
    wall: str

    def state(self, x: Any, t: Any) -> Any:
        """Return u."""
        lift = 0 if self.wall == "Dirichlet" else exp((sum(x) - t) / 2) / 4
        return self._shape(x) * cos(2 * t) + lift

    def adjoint(self, x: Any, t: Any) -> Any:
        """Return p."""
        return -0.15 * self._shape(x) * sin(2 * pi * t)

    def control(self, x: Any, t: Any) -> Any:
        """Return z."""
        p = self.adjoint(x, t)
        subgradient = max_value(-1, min_value(-p / MU, 1))
        return max_value(BOUNDS[0], min_value(-(p + MU * subgradient) / RHO, BOUNDS[1]))

    def problem(self) -> stc.Problem:
        """Return the problem that these solve."""

        def laplacian(w: Any) -> Any:
            return sum(w.dx(i).dx(i) for i in range(self.d))

        def source(x: Any, t: Any) -> Any:
            u = self.state(x, t)
            return u.dx(self.d) - laplacian(u) + u * (u - 0.25) * (u + 1) - self.control(x, t)

        def target(x: Any, t: Any) -> Any:
            u, p = self.state(x, t), self.adjoint(x, t)
            return u + p.dx(self.d) + laplacian(p) - (3 * u**2 + 1.5 * u - 0.25) * p

        return stc.Problem(
            target=target,
            source=source,
            initial=lambda x: self.state(x, 0),
            reaction=lambda u: u * (u - 0.25) * (u + 1),
            boundary=self._boundary(),
            rho=RHO,
            mu=MU,
            bounds=BOUNDS,
        )

    def errors(self, solution: stc.Solution) -> list[float]:
        """Return the L² errors of u, p and z."""
        return l2_errors(solution, self.state, self.adjoint, self.control)

    def _shape(self, x: Any) -> Any:
        if self.wall == "Neumann":
            return math.prod(cos(pi * c) for c in x)
        return math.prod(cos(2 * c - 1) if self.wall == "Robin" else sin(pi * c) for c in x)

    def _boundary(self) -> Any:
        if self.wall.startswith("Dirichlet"):
            return stc.Dirichlet(0 if self.wall == "Dirichlet" else self.state)
        alpha = ALPHA if self.wall == "Robin" else 0

        def condition(axis: int, outward: int) -> Any:
            def flux(x: Any, t: Any) -> Any:
                return outward * self.state(x, t).dx(axis) + alpha * self.state(x, t)

            return stc.Robin(alpha, flux) if alpha else stc.Neumann(flux)

        return {m + 1: condition(m // 2, 1 if m % 2 else -1) for m in range(2 * self.d)}
