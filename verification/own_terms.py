"""Problems with known solutions for each term beyond the paper's, alone or together.

With y = x but for a moving domain, and S = Π sin πyᵢ,

    u = S cos 2t,      p = −0.15 S (sin 2πt + t/2),

where t/2 belongs to the terminal cost. Where the state is not observed, p is faded out to zero.
The data follow from the equations. The regions end at y₁ = ¼ and ¾, so n must be a multiple of 4.
"""

import math
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import as_matrix, as_vector, conditional, cos, max_value, min_value, pi, sin
from manufactured import BOUNDS, MU, RHO, l2_errors

import stcontrol as stc

TERMS = (
    "diffusion",
    "velocity",
    "reaction",
    "control region",
    "observation region",
    "terminal cost",
    "varying bounds",
    "measured data",
    "moving wall",
)
WEIGHT = 3


@dataclass(frozen=True)
class OwnTerms:
    """The case with d space dimensions and some of the TERMS."""

    d: int
    terms: tuple[str, ...]

    @property
    def schemes(self) -> list[str]:
        """Those that can express it."""
        return ["causal", "consistent"] + ["paper"] * ("terminal cost" not in self.terms)

    def mesh(self, n: int, in_time: int = 1) -> fd.MeshGeometry:
        """Return a mesh with n steps along each axis, and so many times more `in_time`."""
        mesh = stc.box_mesh((n,) * self.d + (in_time * n,), (1,) * self.d)
        if "moving wall" in self.terms:
            points = mesh.coordinates.dat.data
            points[:, 0] *= self._width(points[:, -1])
        return mesh

    def state(self, x: Any, t: Any) -> Any:
        """Return u."""
        return self._shape(x, t) * cos(2 * t)

    def adjoint(self, x: Any, t: Any) -> Any:
        """Return p."""
        p = -0.15 * self._shape(x, t) * (sin(2 * pi * t) + ("terminal cost" in self.terms) * t / 2)
        if "observation region" in self.terms:
            p *= (max_value(x[0] / self._width(t) - 0.25, 0) / 0.4) ** 2
        return p

    def control(self, x: Any, t: Any) -> Any:
        """Return z."""
        p, (mu, lower, upper) = self.adjoint(x, t), self._constraints(x, t)
        z = max_value(lower, min_value(-(p + max_value(-mu, min_value(-p, mu))) / RHO, upper))
        return conditional(self._acts(x, t), z, 0) if "control region" in self.terms else z

    def errors(self, solution: stc.Solution) -> list[float]:
        """Return the L² errors of u, p and z."""
        return l2_errors(solution, self.state, self.adjoint, self.control)

    def problem(self) -> stc.Problem:
        """Return the problem that these solve."""
        keywords = {
            "diffusion": {"diffusion": self._diffusion},
            "velocity": {"velocity": self._velocity},
            "reaction": {"reaction": self._reaction},
            "control region": {"control_region": self._acts},
            "observation region": {"observation_region": self._is_observed},
            "terminal cost": {"terminal_target": self._terminal_target, "terminal_weight": WEIGHT},
            "varying bounds": {
                "mu": lambda x, t: self._constraints(x, t)[0],
                "bounds": (
                    lambda x, t: self._constraints(x, t)[1],
                    lambda x, t: self._constraints(x, t)[2],
                ),
            },
        }
        arguments = {
            "target": self._target,
            "source": self._source,
            "initial": lambda x: self.state(x, 0),
            "reaction": lambda u: u**3,
            "rho": RHO,
            "mu": MU,
            "bounds": BOUNDS,
        }
        for term in self.terms:
            arguments |= keywords.get(term, {})
        return stc.Problem(
            **self._measured(arguments) if "measured data" in self.terms else arguments
        )

    def _measured(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """Replace u₀ by a Sampled array, and the smooth data by Functions on another mesh."""
        axes = [np.linspace(0, 1, 1500)] * self.d
        start = math.prod(np.sin(np.pi * np.array(np.meshgrid(*axes, indexing="ij"))))
        measured = {"initial": stc.Sampled(start, axes)}
        mesh = stc.box_mesh({1: 37, 2: 11}[self.d], (self._width(1), 1)[: self.d])
        *x, t = fd.SpatialCoordinate(mesh)
        for name in ("diffusion", "velocity", "target")[: 3 - ("observation region" in self.terms)]:
            if name in arguments:
                value = arguments[name](x, t)
                space = fd.FunctionSpace(mesh, "P", 4)
                if value.ufl_shape:
                    space = fd.TensorFunctionSpace(mesh, "P", 2, shape=value.ufl_shape)
                measured[name] = fd.Function(space).interpolate(value)
        return arguments | measured

    def _width(self, t: Any) -> Any:
        return 1 + t / 2 if "moving wall" in self.terms else 1

    def _shape(self, x: Any, t: Any) -> Any:
        return sin(pi * x[0] / self._width(t)) * (sin(pi * x[1]) if self.d == 2 else 1)

    def _diffusion(self, x: Any, t: Any) -> Any:
        if "diffusion" not in self.terms:
            return 1
        first = 0.5 + x[0] * t
        return first if self.d == 1 else as_matrix([[first, x[1] / 4], [x[1] / 4, 1 + t]])

    def _velocity(self, x: Any, t: Any) -> Any:
        strength = "velocity" in self.terms
        return as_vector([strength * (1 + x[0] * t), strength * (t - x[0])][: self.d])

    def _reaction(self, u: Any, x: Any, t: Any) -> Any:
        return u**3 + (4 * x[0] - t) * u**2 if "reaction" in self.terms else u**3

    def _acts(self, x: Any, t: Any) -> Any:
        return x[0] < 0.75 * self._width(t)

    def _is_observed(self, x: Any, t: Any) -> Any:
        return x[0] > 0.25 * self._width(t)

    def _constraints(self, x: Any, t: Any) -> tuple[Any, Any, Any]:
        if "varying bounds" in self.terms:
            return MU * (0.5 + x[0] + t), -2 - 2 * t, 6 - 2 * x[0]
        return MU, *BOUNDS

    def _spread(self, w: Any, x: Any, t: Any) -> Any:
        flux = self._diffusion(x, t) * as_vector([w.dx(i) for i in range(self.d)])
        return sum(flux[i].dx(i) for i in range(self.d))

    def _source(self, x: Any, t: Any) -> Any:
        u, velocity = self.state(x, t), self._velocity(x, t)
        rate = u.dx(self.d) + sum(velocity[i] * u.dx(i) for i in range(self.d))
        return rate - self._spread(u, x, t) + self._reaction(u, x, t) - self.control(x, t)

    def _target(self, x: Any, t: Any) -> Any:
        u, p = fd.variable(self.state(x, t)), self.adjoint(x, t)
        rate = p.dx(self.d)
        if "velocity" in self.terms:
            rate += sum((self._velocity(x, t)[i] * p).dx(i) for i in range(self.d))
        target = u + rate + self._spread(p, x, t) - fd.diff(self._reaction(u, x, t), u) * p
        if "observation region" in self.terms:  # What lies outside must not matter.
            return conditional(self._is_observed(x, t), target, 5)
        return target

    def _terminal_target(self, x: Any) -> Any:
        return self.state(x, 1) - self.adjoint(x, 1) / WEIGHT
