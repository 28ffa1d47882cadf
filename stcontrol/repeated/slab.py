"""The equations of one slab, which stand for those of all.

The unknown v of a slab is u less the cold start of the first. With the matrix A of that, the
masses m of the jump, and the residual r of the cold start for q = 0,

    A vₛ = B qₛ − r + m (u⁻ − u₀),      Aᵀ pₛ = j′(vₛ) + λₛ + m pₛ₊₁,

where u⁻ ends the slab before. A slab has the nodes of its first level, and then those of its last.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
from ufl.algorithms.analysis import extract_type

from ..backend.assembly import MatrixAssembler
from ..backend.petsc_c import give_back_memory
from ..linear.responses import Shifted, stacked
from ..linear.slabs import Block, Cut, Sweeps
from ..mesh.domain import Domain
from ..mesh.parallel.graph import node_graph
from ..mesh.parallel.rows import Sparse, own_rows, scaled
from ..optimality.coefficients import CAUSAL
from ..optimality.condensed import blocks_of
from ..optimality.jacobian import Jacobian
from ..optimality.system import System
from ..optimality.unknowns import Array, Unknowns
from ..problem.problem import Problem, controls
from .schedule import Intervals


def slab_system(problem: Problem, slab: Domain) -> System | None:
    """Return the system on a mesh of one slab, if it is linear and can raise no doubt."""
    once = [replace(k, steps=1) for k in controls(problem)]  # type: ignore[call-arg]
    system = System(replace(problem, control=once, budget=None), slab, CAUSAL)
    is_smeared = any(c.added_diffusion is not None for c in system.coefficients.components)
    first, last = np.array_split(system.domain.owned_vertices()[:, :-1], 2)
    if system.domain.anywhere(not np.array_equal(first, last)):
        return None
    return system if system.is_a_program and not (is_smeared or system.growth) else None


class Slabs:
    """So many slabs with this `system`. Arrays have a row for each, in the system's units.

    `responses` and `hessian` are those of the amplitudes in the `intervals`.
    """

    def __init__(self, system: System, intervals: Intervals, steps: int) -> None:
        self.system, self.intervals, self.steps, comm = system, intervals, steps, system.comm
        self._free = free = ~Unknowns.of(system.pinned).state
        self._sizes, self._forces = (np.full(len(free), k) for k in (system.sizes, system.forces))
        self._cold, self._half = Unknowns.of(system.cold_start).state, len(free) // 2
        # Without a flow these signs make A symmetric, which halves its factors.
        self._forces *= (signs := np.repeat([1.0, -1.0], self._half))
        force = free * system.control.operator.load(system.iterate.z)
        self._rest = -(Unknowns.of(system.cold_residual).state + force) / self._forces
        jacobian = Jacobian(system, {})
        state, curvature, _ = blocks_of(jacobian.assemble(), 1.0)
        jacobian.free()
        state = scaled(state, signs)
        heat = system.coefficients.stored_heat
        assert heat is not None
        self._masses = (free * heat.first_masses / self._forces)[: self._half]
        first, count = comm.scan(len(free)) - len(free), state.shape[1]
        jump = np.pad(-self._masses * self._sizes[self._half :], (0, self._half))
        rows = np.arange(len(free))
        below = Sparse((jump, (rows, first + np.roll(rows, self._half))), shape=state.shape)
        self._matrix, self._below = (Block(k, len(free), comm) for k in (state, below))
        self._loads = scaled(system.control.operator.few_columns()[0], free / self._forces)
        running = Block(curvature - self._final_curvature(count), len(free), comm)
        self._curvatures = [running] * (steps - 1) + [Block(curvature, len(free), comm)]
        blocks = Cut([self._matrix] * steps, [self._below] * (steps - 1))
        give_back_memory()
        self._sweeps = Sweeps(blocks, system.domain.dimension, self._loads.shape[1])
        self.responses: Any = None
        given = system.coefficients.components[0].datum.given
        self._constants = [
            (c, c.values().copy()) for k in given for c in extract_type(k, fd.Constant)
        ]

    @property
    def is_stale(self) -> bool:
        """Whether a Constant in its forms has changed since."""
        return any(not np.array_equal(c.values(), values) for c, values in self._constants)

    def free_state(self, initial: Array) -> Array:
        """Return v for y = 0, given u₀. The first call finds the responses too."""
        rights = self._state_loads(initial)
        if self.responses is not None:
            return np.concatenate(list(self._sweeps.forward(rights[:, None])))
        intervals = self.intervals
        kinds = np.column_stack([intervals.piece, intervals.last - intervals.first])
        kinds, origin = np.unique(kinds, axis=0, return_inverse=True)
        pulses = self._loads.toarray().T[kinds[:, 0]]
        every = (np.vstack([pulses * (s < kinds[:, 1:]), k]) for s, k in enumerate(rights))
        values = stacked(self._sweeps.forward(every), self.steps)
        self.responses = Shifted(values, origin.ravel(), intervals.first, self.system.comm)
        self.hessian = self.responses.hessian(self._curvatures)
        return values[:, -1]

    def gradients(self, v: Array) -> Array:
        """Return j′(v)."""
        costs = self.system.objective.costs
        running, final = (
            sum((k.gradient_at(self._cold) for k in costs if k.is_final == f), 0 * self._cold)
            for f in (False, True)
        )
        found = np.vstack([self._curvatures[0](v[:-1]), self._curvatures[-1](v[-1:])])
        found += running * self._sizes
        found[-1] += final * self._sizes
        return np.asarray(found * self._free)

    def adjoint(self, loads: Array) -> Array:
        """Return p for these right sides."""
        return np.concatenate(self._sweeps.backward(list(loads[:, None])))

    def means(self, p: Array) -> Array:
        """Return Bᵀp for each amplitude, on all ranks."""
        return self.intervals.summed(self.system.comm.allreduce(p @ self._loads))

    def residual(self, initial: Array, y: Array, v: Array, loads: Array, p: Array) -> float:
        """Return the larger of both equations' residuals, relative to their right sides."""
        rights = self._state_loads(initial) + self.intervals.by_slab(y) @ self._loads.T, loads
        state, adjoint = self._matrix(v), self._matrix(p, transposed=True)
        state[1:] += self._below(v[:-1])
        adjoint[:-1] += self._below(p[1:], transposed=True)
        pairs = zip((state, adjoint), rights, strict=True)
        squares = np.array([[np.vdot(k, k) for k in (a - b, b)] for a, b in pairs])
        return max(np.sqrt(a / (b or 1)) for a, b in self.system.comm.allreduce(squares))

    def unknowns(self, v: Array, p: Array | float = 0.0) -> Unknowns:
        """Return u less its offset, and p, in the problem's units."""
        return Unknowns(self._cold + v * self._sizes, p / self._forces)

    def costs(self, u: Array, *, exactly: bool = False) -> Iterator[float]:
        """Yield the value of each cost."""
        for cost in self.system.objective.costs:
            slabs = u[-1:] if cost.is_final else u
            yield sum(cost.value_at(own, exactly=exactly) for own in slabs)

    @property
    def iterations(self) -> int:
        """Those of the last solve."""
        return self._sweeps.iterations

    def free(self) -> None:
        """Give back the memory of the factors and the responses."""
        self._sweeps.free()
        self.responses = None
        give_back_memory()

    def _state_loads(self, initial: Array) -> Array:
        k, half = self.system.coefficients, self._half
        assert k.stored_heat is not None
        before = np.tile((k.nodal_offset + self._cold)[half:], (self.steps, 1))
        before[0] = initial
        first = (k.nodal_offset + k.stored_heat.initial)[:half]
        rights = np.tile(self._rest, (self.steps, 1))
        rights[:, :half] += self._masses * (before - first)
        return rights

    def _final_curvature(self, count: int) -> Sparse:
        """Return W of the costs at the last time, which only the last slab has."""
        system, space = self.system, self.system.coefficients.space
        given = system.at.state, fd.TrialFunction(space), fd.TestFunction(space)
        forms = [k.curvature(*given) for k in system.objective.costs if k.is_final]
        if not (forms := [k for k in forms if not k.empty()]):
            return Sparse((len(self._free), count))
        graph = node_graph(system.domain, system.problem.components)
        assembler = MatrixAssembler(sum(forms[1:], forms[0]), graph, "aij")
        sides = (matrix := assembler.assemble()).createVecLeft()
        sides.array[:] = self._free * self._sizes
        matrix.diagonalScale(sides, sides)
        return own_rows(matrix)
