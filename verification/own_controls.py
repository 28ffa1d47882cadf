"""Problems with known solutions for each kind of control, and for a system, on the unit box.

With S = Π cos(2xᵢ − 1), which meets ∂ₙS + α S = 0 on the whole wall,

    u = 1 + cos 2t Π sin πxᵢ,      p = −0.15 S sin 2πt.

The wall has the reaction α u³/3, whose slope is α since u = 1 there. z follows from p by each
kind's formula, and the data from the equations.
"""

import math
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import as_vector, cos, max_value, min_value, pi, sin
from manufactured import ALPHA, BOUNDS, MU, RHO

import stcontrol as stc

CONTROLS = (
    "wall control",
    "actuators",
    "sparsity in space",
    "sparsity in time",
    "system",
    "system with an ODE",
)
_X, _W = np.polynomial.legendre.leggauss(12)
_X, _W = (_X + 1) / 2, _W / 2


@dataclass(frozen=True)
class OwnControls:
    """The case with d space dimensions and one of the CONTROLS.

    A system has a second component v, and its adjoint q. In an ODE, q is upwinded by half a step.
    """

    d: int
    name: str
    schemes = ("causal", "consistent", "paper")

    def mesh(self, n: int, in_time: int = 1) -> fd.MeshGeometry:
        """Return a mesh with n steps along each axis, and so many times more `in_time`."""
        return stc.box_mesh((n,) * self.d + (in_time * n,), (1,) * self.d)

    def state(self, x: Any, t: Any) -> list[Any]:
        """Return u, and v."""
        u = 1 + cos(2 * t) * math.prod(sin(pi * c) for c in x)
        return [u, sin(3 * t + x[0])][: self._count]

    def adjoint(self, x: Any, t: Any) -> list[Any]:
        """Return p, and q."""
        return [
            self._shape(x) * self._pulse(t),
            0.1 * (1 - t) * cos(t) * math.prod(sin(pi * c) for c in x),
        ][: self._count]

    def control(self, x: Any, t: Any) -> Any:
        """Return z, or the force of the actuators."""
        p = self.adjoint(x, t)[0]
        if self.name == "actuators":
            mean, slope = (_W @ (np.cos(2 * _X - 1) * s) for s in (1, 4 * _X**2 - 1))
            moments = (mean ** (self.d - 1) * float(k) * self._pulse(t) for k in (mean, slope))
            return sum(_projected(k) * s(x) for k, s in zip(moments, self._shapes, strict=True))
        if self.name == "sparsity in space":  # With z ≥ 0 only the first half of the time counts.
            return max_value(-p, 0) / RHO * max_value(1 - 0.05 / (0.075 * self._shape(x)), 0)
        if self.name == "sparsity in time":
            norm = abs(self._pulse(t)) * float(_W @ np.cos(2 * _X - 1) ** 2) ** (self.d / 2)
            return -p / RHO * (1 - 0.05 / max_value(norm, 0.05))
        return _projected(p)

    def errors(self, solution: stc.Solution) -> list[float]:
        """Return the L² errors of u, p and z."""
        *x, t = fd.SpatialCoordinate(solution.state.function_space().mesh())
        dx, pack = fd.dx(degree=5), as_vector if self._count > 1 else sum
        p = solution.adjoint
        if self.name == "system with an ODE":
            steps = round((p.function_space().dim() / 2) ** (1 / (self.d + 1))) - 1
            p = as_vector([p[0], p[1] + p[1].dx(self.d) / (2 * steps)])
        misses = solution.state - pack(self.state(x, t)), p - pack(self.adjoint(x, t))
        where = fd.ds((1, 2), degree=5) if self.name == "wall control" else dx
        forms = (
            *(fd.inner(k, k) * dx for k in misses),
            (solution.control - self.control(x, t)) ** 2 * where,
        )
        return [math.sqrt(fd.assemble(form)) for form in forms]

    def problem(self) -> stc.Problem:
        """Return the problem that these solve."""
        walls = {m + 1: self._wall(m // 2, 1 if m % 2 else -1) for m in range(2 * self.d)}
        changes = {
            "wall control": {"control": stc.WallControl([1, 2])},
            "actuators": {"control": stc.Actuators(self._shapes)},
            "sparsity in space": {"sparsity": "space", "mu": 0.05, "bounds": (0, None)},
            "sparsity in time": {"sparsity": "time", "mu": 0.05, "bounds": (None, None)},
        }.get(self.name, {"components": 2, "diffusion": self._diffusions})
        if self._count > 1:
            walls = [walls, stc.Dirichlet(lambda x, t: self.state(x, t)[1])]
        pack = list if self._count > 1 else sum
        return stc.Problem(
            target=lambda x, t: pack(self._targets(x, t)),
            source=lambda x, t: pack(self._sources(x, t)),
            initial=lambda x: pack(self.state(x, 0)),
            reaction=lambda u: pack(self._reaction(u if self._count > 1 else [u])),
            boundary=walls,
            **{"rho": RHO, "mu": MU, "bounds": BOUNDS} | changes,
        )

    @property
    def _count(self) -> int:
        return 1 + self.name.startswith("system")

    @property
    def _diffusions(self) -> list[float]:
        return [1, 0.5 * (self.name == "system")]

    @property
    def _shapes(self) -> list[Any]:
        return [lambda x: 1, lambda x: 4 * x[0] ** 2 - 1]

    def _shape(self, x: Any) -> Any:
        return math.prod(cos(2 * c - 1) for c in x)

    def _pulse(self, t: Any) -> Any:
        return -0.15 * sin(2 * pi * t)

    def _reaction(self, u: Any) -> list[Any]:
        return [u[0] ** 3 + u[0] * u[1], u[1] - 2 * u[0] ** 2] if len(u) > 1 else [u[0] ** 3]

    def _laplacian(self, fields: list[Any]) -> list[Any]:
        pairs = zip(self._diffusions, fields, strict=False)
        return [kappa * sum(w.dx(i).dx(i) for i in range(self.d)) for kappa, w in pairs]

    def _sources(self, x: Any, t: Any) -> list[Any]:
        u, forces = self.state(x, t), [(self.name != "wall control") * self.control(x, t), 0]
        terms = zip(u, self._laplacian(u), self._reaction(u), forces, strict=False)
        return [w.dx(self.d) - spread + rate - z for w, spread, rate, z in terms]

    def _targets(self, x: Any, t: Any) -> list[Any]:
        u, p = [fd.variable(w) for w in self.state(x, t)], self.adjoint(x, t)
        pull = sum(rate * q for rate, q in zip(self._reaction(u), p, strict=True))
        terms = zip(u, p, self._laplacian(p), strict=False)
        return [w + q.dx(self.d) + spread - fd.diff(pull, w) for w, q, spread in terms]

    def _wall(self, axis: int, outward: int) -> stc.Neumann:
        def flux(x: Any, t: Any) -> Any:
            is_controlled = self.name == "wall control" and axis == 0
            slope = outward * self.state(x, t)[0].dx(axis)
            return slope + ALPHA / 3 - is_controlled * self.control(x, t)

        return stc.Neumann(flux, reaction=lambda u: ALPHA / 3 * u**3)


def _projected(p: Any) -> Any:
    return max_value(
        BOUNDS[0], min_value(-(p + max_value(-MU, min_value(-p, MU))) / RHO, BOUNDS[1])
    )
