"""Solve such a problem. The slab's factors and responses may serve the next call too."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError, LinearFailure
from ..mesh.domain import Domain, once_per_mesh
from ..mesh.levels import first_slab
from ..newton.quadratic import Limits, Program
from ..newton.stopping import allowed_violation
from ..optimality.component import Component
from ..optimality.constraints.budget import spent
from ..optimality.constraints.limits import check_datum, limits_of
from ..optimality.controls.few import MOST_UNKNOWNS
from ..optimality.doubts import warn_of
from ..optimality.mesh_data import MeshData
from ..optimality.unknowns import Array, Unknowns, by_node
from ..problem.problem import Problem, parts
from ..progress import Progress, Step
from ..results.solution import Solution
from .result import Optimum, solution_on
from .schedule import Intervals
from .slab import Slabs, slab_system
from .steadiness import steady_data

# With more nodes a slab's factors take over 50 MB. Only a call with a guess then keeps them.
_SMALL_SLAB = 8_000


@dataclass
class _Kept:
    """The slabs of a mesh's last problem, and all of its `data` but for the initial state."""

    data: dict[str, Any] | None = None
    slabs: Slabs | None = None

    def forget(self) -> None:
        """Give back their memory."""
        if self.slabs is not None:
            self.slabs.free()
        self.data = self.slabs = None


@once_per_mesh
def _kept(_: Domain) -> _Kept:
    return _Kept()


def solve_repeated(
    problem: Problem, domain: Domain, log: Progress, rtol: float, *, is_one_of_many: bool
) -> Solution | None:
    """Return the solution, or None if the problem is not of this kind or has a fault.

    The solver on all of Q then says which. A call that `is_one_of_many` keeps its factors.
    """
    kept, found = _kept(domain), None
    with suppress(InputError, LinearFailure):
        if (initial := _prepared(problem, domain, kept)) is not None and kept.slabs:
            found = _optimum(kept.slabs, initial, problem, rtol)
    slabs = kept.slabs
    if not (found and slabs and (is_one_of_many or slabs.system.space.dim() < 2 * _SMALL_SLAB)):
        kept.forget()
    if not (found and slabs):
        return None
    step = Step(
        found.residual, slabs.iterations, 1.0, "semismooth", found.penalty.set_sizes(found.y)
    )
    log.mesh(1, 1, domain.p1.dim())
    log.step(domain.p1.dim(), 1, step)
    solution = solution_on(domain, problem, slabs, found, step)
    slabs.system.iterate = slabs.system.iterate._replace(values=Unknowns(found.u[-1], 0.0).array())
    warn_of(slabs.system, None)
    if kept.slabs is None:
        domain.forget(slabs.system.domain.unbroken)
    return solution


def _prepared(problem: Problem, domain: Domain, kept: _Kept) -> Array | None:
    """Let the slabs that are kept be this problem's, and return u₀ at their first level."""
    data = steady_data(problem, domain)
    if domain.anywhere(data is None) or (mesh := first_slab(domain)) is None:
        return None
    assert data is not None
    data = {name: own for name, own in data.items() if not name.startswith("initial")}
    if kept.slabs is not None and not domain.anywhere(data != kept.data or kept.slabs.is_stale):
        slab = kept.slabs.system.domain
        return _initial([Component(k, MeshData(slab)) for k in parts(problem)], kept.slabs)
    kept.forget()
    slab, levels = mesh
    system = slab_system(problem, slab)
    intervals = system and Intervals.of(problem, system, domain, levels)
    if not (system and intervals) or len(intervals.piece) > MOST_UNKNOWNS:
        return None
    kept.data, kept.slabs = data, Slabs(system, intervals, len(levels) - 1)
    return _initial(system.coefficients.components, kept.slabs)


def _initial(components: list[Component], slabs: Slabs) -> Array:
    for c in components if slabs.system.bounds else ():
        check_datum(c, limits_of(c), "initial", c.domain.facets("start")[1], c.nodal_initial)
    values = by_node([c.first_values + c.nodal_offset for c in components])
    return values[: len(values) // 2]


def _optimum(slabs: Slabs, initial: Array, problem: Problem, rtol: float) -> Optimum | None:
    """Solve the quadratic program, and then the adjoint equation."""
    system, intervals, few = slabs.system, slabs.intervals, slabs.intervals.few
    start = np.clip(0.0, few.lower, few.upper)
    budget = None if problem.budget is None else float(problem.budget) * (1 - rtol)
    if budget is not None and spent(few.penalty(), start) > budget:
        return None
    free = slabs.free_state(initial)

    def state(y: Array) -> Array:
        return np.asarray(free + slabs.responses(y).reshape(free.shape))

    prices = system.control.operator.linear_cost + 0 * system.control.penalty.measures
    prices = few.measures * system.comm.bcast(prices)[intervals.piece]
    gradient = prices + slabs.responses.transposed(slabs.gradients(v := state(start)).ravel())
    limits, pull = _limits(slabs, v, rtol)
    worth = sum(map(abs, slabs.costs(slabs.unknowns(v).state))) + few.penalty().cost(start)
    found = Program(few, start, gradient, slabs.hessian, worth, limits, budget).solve()
    pulls = pull(found.limits)
    loads = slabs.gradients(v := state(found.y)) + pulls
    p = slabs.adjoint(loads)
    slopes = prices + slabs.means(p)
    size = np.linalg.norm(gradient) + np.linalg.norm(slabs.hessian @ (found.y - start))
    mismatch = np.linalg.norm(slopes - found.gradient) / (size or 1)
    residual = max(slabs.residual(initial, found.y, v, loads, p), float(mismatch))
    left = _limits(slabs, v, rtol)[0]
    is_broken = left is not None and system.domain.anywhere(left.excess > allowed_violation(rtol))
    if is_broken or not residual <= rtol:
        return None
    penalty = replace(few, mu=few.mu + found.budget).penalty()
    given = found.y, slopes / few.measures, penalty, found.budget, float(prices @ found.y)
    u, p = slabs.unknowns(v, p)
    return Optimum(initial, u, p, pulls / system.sizes, *given, residual)


def _limits(slabs: Slabs, v: Array, rtol: float) -> tuple[Limits | None, Callable[[Array], Array]]:
    """Return the state's bounds in all slabs, and what their multipliers add to j′."""
    system = slabs.system
    if (bounds := system.bounds) is None:
        return None, lambda _: np.zeros(v.shape)
    u, offset = slabs.unknowns(v).state, system.coefficients.nodal_offset
    levels = (u + offset).reshape(2 * len(u), len(offset) // 2)
    ranges = bounds.ranges(np.append(levels.min(axis=0), levels.max(axis=0)) - offset)
    sizes = np.broadcast_to(system.sizes, len(offset))[bounds.nodes]
    scales = np.tile(bounds.signs * sizes / ranges, len(u))
    nodes = np.add.outer(len(offset) * np.arange(len(u)), bounds.nodes).ravel()
    excess = np.concatenate([bounds.excess(k) / ranges for k in u])
    limits = Limits.of(slabs.responses, excess, scales, nodes, 0 * excess, allowed_violation(rtol))
    return limits, lambda k: np.bincount(nodes, scales * k, v.size).reshape(v.shape) + 0.0
