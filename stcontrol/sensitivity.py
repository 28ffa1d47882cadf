"""How strongly the observations feel each piece of the control.

With the map S from the control to the weighted observations, that is the norm of S on a piece
alone, over the piece's measure. A few solves find the directions that count most, and a few with
random loads estimate the rest, as in Hutch++ (Meyer, Musco, Musco and Woodruff, 2021).
"""

from collections.abc import Iterator, Mapping
from typing import Any

import firedrake as fd
import numpy as np

from .errors import ConvergenceError, InputError
from .fixed_control import at_rest
from .mesh.broken import Broken
from .mesh.slabs import mixed
from .optimality.controls.directional import Directional
from .optimality.controls.penalty import Linearised
from .optimality.jacobian import Jacobian
from .optimality.result import values_of
from .optimality.system import System
from .optimality.unknowns import Array, Unknowns
from .problem.posing import posed
from .problem.problem import Problem, unconstrained
from .results.solution import Solution

# The random part then has an error of about 15 %, and where sensors are few it is a small part.
_DIRECTIONS = 24
_RTOL = 1e-5
# No piece gets less than this share of the most, since there the solves' errors would decide.
_FLOOR = 1e-3


def sensitivity(
    problem: Problem,
    mesh: fd.MeshGeometry,
    *,
    scheme: str = "auto",
    rtol: float = 1e-8,
    max_iterations: int = 500,
    solver_parameters: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> Any:
    """Return a datum to multiply μ by, so that the L¹ term prefers no place that J feels more.

    It is scaled so that `critical_mu` times it is the least such μ that switches the control off.
    For Actuators it is an array with an entry for each, and for several controls a list. The
    keywords are those of `solve`.
    """
    with posed(problem, mesh, progress) as (problem, domain, log):
        options = {"rtol": rtol, "max_iterations": max_iterations, "progress": progress}
        free = at_rest(problem, domain, scheme, solver_parameters=solver_parameters, **options)
        system = System(unconstrained(problem), domain, free.scheme)
        system.move_to(values_of(free, system.domain) - system.origin)
        p_mean = system.iterate.p_mean
        log.say(f"Sensing the control by {4 * _DIRECTIONS} linear solves")
        norms = np.sqrt(_Observations(system, solver_parameters or {}, free).squares())
        if not (largest := domain.largest(norms)):
            raise InputError("sensitivity: no cost with a curvature feels the control at z = 0")
        norms = _as_mu_sees_them(system, np.maximum(norms / largest, _FLOOR))
        plain, weighted = map(system.control.penalty.critical_mu, (p_mean, p_mean / norms))
        return _as_data(system, norms * (weighted / plain if plain else 1))


class _Observations:
    """S and its transpose. The costs' curvature is lumped, so what is observed are nodes."""

    def __init__(self, system: System, parameters: Mapping[str, Any], free: Solution) -> None:
        self._system, self._free, u = system, free, system.iterate.u
        system.move_to(Unknowns(u, 0.0).array())
        system.hold(Linearised(z := 0 * system.iterate.z, z))
        curvature = system.objective.lumped_curvature(u)
        self._seen = np.flatnonzero((curvature > 0) & ~Unknowns.of(system.pinned).adjoint)
        self._roots = np.sqrt(curvature[self._seen])
        self._jacobian = Jacobian(system, parameters)
        self._jacobian.assemble(damping=(1, 0))
        self._is_set_up = False

    def squares(self) -> Array:
        """Return the square of each piece's norm."""
        comm, signs = self._system.comm, self._signs()
        try:
            images = np.array([self._forward(self._back(next(signs))) for _ in range(_DIRECTIONS)])
            sizes, turns = np.linalg.eigh(comm.allreduce(images @ images.T))
            is_kept = sizes > (10 * _RTOL) ** 2 * sizes[-1]
            basis = (turns[:, is_kept] / np.sqrt(sizes[is_kept])).T @ images
            squares = sum((self._back(row) ** 2 for row in basis), 0 * self._system.iterate.z)
            for _ in range(_DIRECTIONS):
                load = next(signs)
                squares += (
                    self._back(load - comm.allreduce(basis @ load) @ basis) ** 2 / _DIRECTIONS
                )
        finally:
            self._jacobian.free()
        return np.asarray(squares)

    def _forward(self, z: Array) -> Array:
        right = Unknowns(self._system.control.operator.load(z), 0.0).array()
        return np.asarray(self._roots * self._solved(right).state[self._seen])

    def _back(self, observed: Array) -> Array:
        right = np.zeros(self._system.pinned.shape)
        Unknowns.of(right).adjoint[self._seen] = self._roots * observed
        return self._system.control.operator.means(self._solved(right).adjoint)

    def _solved(self, right: Array) -> Unknowns:
        right = np.where(self._system.pinned, 0, right)
        found = self._jacobian.solve(right, _RTOL, again=self._is_set_up)
        if found.failure:
            raise ConvergenceError(
                f"sensitivity: a linear solve failed with {found.failure}", self._free
            )
        self._is_set_up = True
        return Unknowns.of(found.values)

    def _signs(self) -> Iterator[Array]:
        """Yield random signs at the observed nodes, which are the same on any number of ranks."""
        domain, count = self._system.domain, self._system.problem.components
        points = domain.owned_vertices()[self._seen // count] - domain.lower
        keys = np.column_stack([np.rint(points / domain.lengths * 2**40), self._seen % count])
        if isinstance(domain, Broken):
            keys = np.column_stack([keys, domain.layer[self._seen // count]])
        state = np.zeros(len(keys), dtype=np.uint64)
        for column in keys.astype(np.uint64).T:
            state = mixed(state + column)
        while True:
            yield np.where((state := mixed(state)) >> np.uint64(63), 1.0, -1.0)


def _as_mu_sees_them(system: System, norms: Array) -> Array:
    """Give each actuator one norm for all times, and each group one for all its pieces."""
    penalty = system.control.penalty
    for _, operator, own in system.control.operator.each(norms):
        if operator.times is not None:
            means = np.sqrt(
                np.average(operator.table(own) ** 2, axis=0, weights=np.diff(operator.times))
            )
            own[:] = np.resize(means, len(own))
    if isinstance(penalty, Directional):
        return np.where(
            penalty.is_plain, norms, penalty.groups.means(norms)[penalty.groups.numbers]
        )
    return norms


def _as_data(system: System, norms: Array) -> Any:
    operator = system.control.operator
    found: list[Any] = operator.functions(operator.field(norms, "show"))
    for number, function in enumerate(found):
        function.rename("sensitivity")
        own = [k for k in operator.parts if k.number == number]
        if own[0].operator.times is not None:
            found[number] = np.max([k.operator.table(norms[k.pieces])[0] for k in own], axis=0)
    return found if len(found) > 1 else found[0]
