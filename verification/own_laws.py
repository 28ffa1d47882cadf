"""Problems with known solutions, whose capacity, diffusion or velocity depends on the state.

u and p are those of `Manufactured` with data on a Dirichlet wall, and u lies around 300. The
adjoint equation is

    −∂t (c p) − ∇·(β p) − ∇·(κ∇p) + (c′ ∂t u + β′·∇u + R′) p + κ′∇u·∇p = u − u_Q.
"""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
from manufactured import BOUNDS, MU, RHO, Manufactured, l2_errors

import stcontrol as stc

LAWS = "capacity of u", "diffusion of u", "velocity of u"
ZERO = 300


@dataclass(frozen=True)
class OwnLaws:
    """The case with d space dimensions and some of the LAWS."""

    d: int
    laws: tuple[str, ...] = LAWS
    schemes = "causal", "consistent", "paper", "upwind"

    def mesh(self, n: int, in_time: int = 1) -> fd.MeshGeometry:
        """Return a mesh with n steps along each axis, and so many times more `in_time`."""
        return stc.box_mesh((n,) * self.d + (in_time * n,), (1,) * self.d, progress=False)

    def state(self, x: Any, t: Any) -> Any:
        """Return u."""
        return ZERO + self._known.state(x, t)

    def errors(self, solution: stc.Solution) -> list[float]:
        """Return the L² errors of u, p and z."""
        return l2_errors(solution, self.state, self._known.adjoint, self._known.control)

    def problem(self) -> stc.Problem:
        """Return the problem that these solve."""
        return stc.Problem(
            target=self._target,
            source=self._source,
            initial=lambda x: self.state(x, 0),
            boundary=stc.Dirichlet(self.state),
            reaction=lambda u: (u - ZERO) ** 3,
            rho=RHO,
            mu=MU,
            bounds=BOUNDS,
            **{name.split()[0]: getattr(self, f"_{name.split()[0]}") for name in self.laws},
        )

    @property
    def _known(self) -> Manufactured:
        return Manufactured(self.d, "Dirichlet data")

    def _capacity(self, u: Any, x: Any, t: Any) -> Any:
        return 1 + ("capacity of u" in self.laws) * (x[0] * t + (u - ZERO) ** 2)

    def _diffusion(self, u: Any, x: Any, t: Any) -> Any:
        return fd.exp(("diffusion of u" in self.laws) * (u - ZERO - t / 2))

    def _velocity(self, u: Any, x: Any, t: Any) -> Any:
        entries = [2 * fd.sin(u - ZERO) + t, (u - ZERO) ** 2 - x[0], ZERO - u][: self.d]
        return ("velocity of u" in self.laws) * fd.as_vector(entries)

    def _gradient(self, w: Any) -> Any:
        return fd.as_vector([w.dx(i) for i in range(self.d)])

    def _divergence(self, flux: Any) -> Any:
        return sum(flux[i].dx(i) for i in range(self.d) if flux[i] != 0)

    def _source(self, x: Any, t: Any) -> Any:
        u = self.state(x, t)
        rate = self._capacity(u, x, t) * u.dx(self.d)
        rate += fd.dot(self._velocity(u, x, t), self._gradient(u))
        rate -= self._divergence(self._diffusion(u, x, t) * self._gradient(u))
        return rate + (u - ZERO) ** 3 - self._known.control(x, t)

    def _target(self, x: Any, t: Any) -> Any:
        u, p = self.state(x, t), self._known.adjoint(x, t)
        w, laws = fd.variable(u), (self._capacity, self._velocity, self._diffusion)
        c, beta, kappa = (law(u, x, t) for law in laws)
        dc, dbeta, dkappa = (fd.diff(fd.as_ufl(law(w, x, t)), w) for law in laws)
        left = -(c * p).dx(self.d) - self._divergence(beta * p + kappa * self._gradient(p))
        left += (dc * u.dx(self.d) + 3 * (u - ZERO) ** 2) * p
        return u - left - fd.dot(dbeta * p + dkappa * self._gradient(p), self._gradient(u))
