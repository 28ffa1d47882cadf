"""Newton's system with (u, p) eliminated, so that the few unknowns y are left.

    K (δu, δp) = right + (B, C) δy,      w δp̄ = Bᵀδp + Cᵀδu = … + H δy

`newton.interface.Condensed` explains what both kinds offer. Without a control on the cells K is
triangular: a state solve with A, and an adjoint solve with Aᵀ whose load has the curvature W.
"""

from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..backend.phases import phase
from ..errors import LinearFailure
from ..linear.responses import Given, Responses, responses_to
from ..linear.slabs import Sweeps, are_factors_best, cut, without_noise
from ..mesh.broken import Broken
from ..mesh.parallel.rows import Sparse, own_rows, scaled
from .system import System
from .unknowns import WIDTH, Array, Unknowns

# Later steps mend the error of a solve, each by about this factor.
_RTOL = 1e-6
_CYCLES = 12  # A solve by the multigrid costs as much for each node as so many on a slab.


def are_slabs_best(system: System, columns: int) -> bool:
    """Return whether the mesh has slabs, or is so small that it may count as one."""
    domain = system.domain
    nodes = domain.p1.dim() * system.problem.components
    solves = _CYCLES * (columns + 2)
    return system.is_causal or are_factors_best(nodes, domain.dimension + 1, solves, 1, domain.comm)


class BySlabs:
    """A triangular K, whose adjoint's rows have this `weight`. A share of C is `kept`."""

    @phase("slabs")
    def __init__(self, system: System, matrix: PETSc.Mat, weight: float, kept: float) -> None:
        self._system, domain = system, system.domain
        count, layers = system.problem.components, np.zeros(domain.owned, dtype=int)
        steps, axes = 1, domain.dimension + 1
        if isinstance(domain, Broken):
            layers, steps, axes = (
                domain.layer[: domain.owned].astype(int),
                len(domain.levels) - 1,
                axes - 1,
            )
        self._starts = starts = count * np.searchsorted(layers, 2 * np.arange(steps + 1))
        state, curvature, adjoint = blocks_of(matrix, weight, has_own=not system.is_variational)
        loads, mixed = system.control.operator.few_columns(with_mixed=bool(kept))
        self._curvatures = cut(curvature, starts, domain.comm).diagonal
        self._sweeps = Sweeps(cut(state, starts, domain.comm), axes, loads.shape[1])
        self._backward, free = self._sweeps.backward, Unknowns.of(~system.pinned)
        given = scaled(loads, free.state / system.forces)
        self.responses: Responses = responses_to(given, self._sweeps, starts)
        mixed = None if mixed is None else scaled(mixed, kept * system.sizes + 0 * free.state)
        self._own: Sweeps | None = None
        if adjoint is None:
            self.hessian = self.responses.hessian(self._curvatures, mixed)
            return
        # The paper's adjoint is no transpose, so it has its own factors, and H is not symmetric.
        own = self._own = Sweeps(cut(adjoint, starts, domain.comm), axes, loads.shape[1])
        self._backward = lambda rights: list(own.forward(rights))
        states = self.responses.rows(np.arange(starts[-1])).T
        direct = np.zeros(loads.shape) if mixed is None else mixed.toarray()
        (adjoints,) = self._backward([self._curvatures[0](states) + free.adjoint * direct.T])
        shares = scaled(loads, free.adjoint / system.forces).T @ adjoints.T + direct.T @ states.T
        self.hessian = domain.comm.allreduce(shares)

    @property
    def iterations(self) -> int:
        return self._sweeps.iterations

    @phase("slabs")
    def solve(self, right: Array, *, with_adjoint: bool = True) -> Array:
        system = self._system
        sides = Unknowns.of(np.where(system.pinned, 0, right / system.equation_units))
        state, adjoint = (np.split(k[None], self._starts[1:-1], axis=1) for k in sides)
        du, dp = list(self._sweeps.forward(state)), 0.0
        if with_adjoint:
            loads = [g + w(u) for g, w, u in zip(adjoint, self._curvatures, du, strict=True)]
            dp = np.hstack(self._backward(loads))[0]
        return np.asarray(Unknowns(np.hstack(du)[0], dp).array() * system.units)

    def free(self) -> None:
        for sweeps in filter(None, (self._sweeps, self._own)):
            sweeps.free()


class ByMultigrid:
    """Any K, by its own solver. Each unknown costs a solve."""

    def __init__(
        self, system: System, jacobian: Any, weight: float, kept: float, pieces: Any
    ) -> None:
        self._jacobian, self._is_set_up, self.iterations = jacobian, False, 0
        control, comm = system.control, system.comm
        count = comm.allreduce(len(pieces))
        states, rows = np.empty((count, len(system.pinned))), []
        self._pinned, self._weight = system.pinned, weight
        for j, state in enumerate(states):
            unit = np.zeros(len(control.penalty.measures))
            unit[pieces[j : j + 1]] = 1
            found = self.solve(control.rows(unit) * Unknowns(1, kept).array())
            state[:] = Unknowns.of(found).state / system.sizes
            rows.append((control.penalty.measures * control.change(found, kept))[pieces])
        self.responses: Responses = Given(states, comm)
        hessian = np.reshape(comm.bcast(rows), (count, count))
        self.hessian = (hessian + hessian.T) / 2 if system.is_variational else hessian.T

    def solve(self, right: Array, *, with_adjoint: bool = True) -> Array:
        right = np.where(self._pinned, 0, right) * Unknowns(1, self._weight).array()
        found = self._jacobian.solve(right, _RTOL, again=self._is_set_up)
        if found.failure:
            raise LinearFailure(found.failure)
        self._is_set_up, self.iterations = True, found.iterations
        return found.values

    def free(self) -> None:
        """The matrix is Newton's."""


def blocks_of(
    matrix: PETSc.Mat, weight: float, *, has_own: bool = False
) -> tuple[Sparse, Sparse, Sparse | None]:
    """Return the owned rows of A and of W in K, and those of an adjoint that `has_own`."""
    rows = own_rows(matrix)
    state, adjoint = (rows[i::WIDTH] for i in range(WIDTH))
    own = adjoint[:, 1::WIDTH] / weight if has_own else None
    return without_noise(state[:, ::WIDTH]), without_noise(adjoint[:, ::WIDTH] / -weight), own
