"""The quadratic program of one step, in the few unknowns y = start + δ:

    minimise   gᵀδ + ½ δᵀHδ + Σ w (ρ/2 y² + μ |y|) + ν (s + s²/2s₀)
    subject to a ≤ y ≤ b,   Σ w |y| ≤ budget,   excess + Xδ ≤ s,   s ≥ 0

DAQP solves it by a dual active set method, in rounds. Each round adds rows of X that are broken.
|y| is linear within an orthant, and an unknown that presses against zero by more than μ changes its
sign. The norm of a group is expanded to second order, anew in each round.
The price ν of the violation s rises until s vanishes, or until it has stopped falling.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import daqp
import numpy as np
import scipy.linalg
from mpi4py import MPI
from numpy.typing import NDArray

from ..errors import LinearFailure
from ..optimality.controls.few import Few
from ..optimality.unknowns import Array
from .interface import Responses
from .settings import SETTINGS

_SYMMETRIC = 1e-9  # Beyond that H is the paper's, and the program a variational inequality.
_ENDLESS = 1e30  # DAQP's infinity.


@dataclass(frozen=True)
class Limits:
    """This rank's constraints on the state, `excess` + `change`(δ) ≤ 0, in shares of its range.

    They may be broken by `tolerance`. `likely` ones were active before.
    """

    excess: Array
    change: Callable[[Array], Array]
    rows: Callable[[NDArray[np.intp]], Array]
    likely: NDArray[np.intp]
    tolerance: float

    @classmethod
    def of(
        cls, states: Responses, excess: Array, scales: Array, nodes: Any, loads: Array, most: float
    ) -> "Limits":
        """Return those that are `scales` times the states at some nodes, and had these `loads`."""
        likely = _worst_of_runs(loads, np.flatnonzero(loads), states.count)
        return cls(
            excess,
            lambda step: scales * states(step)[nodes],
            lambda chosen: scales[chosen, None] * states.rows(nodes[chosen]),
            likely,
            SETTINGS.least_slack * most,
        )


class Proposal(NamedTuple):
    """The solution `y`, with the multipliers of this rank's `limits` and of the `budget`.

    `gradient` is that of the model and the limits. `rise` is the change of the model's J.
    `violation` is what is left of that, which is the least there is if `is_infeasible`.
    """

    y: Array
    limits: Array
    budget: float
    gradient: Array
    rise: float
    violation: float
    is_infeasible: bool


class Program:
    """One step's program. All ranks hold its data, and the first solves it. `worth` is J's size."""

    def __init__(
        self,
        few: Few,
        start: Array,
        gradient: Array,
        hessian: Array,
        worth: float,
        limits: Limits | None = None,
        budget: float | None = None,
    ) -> None:
        self._few, self._comm, self._start = few, few.comm, start
        self._gradient, self._hessian, self._budget = gradient, hessian, budget
        self._limits, self._penalty = limits, few.penalty()
        self._rows, self._excess = np.zeros((0, len(start))), np.zeros(0)
        self._owners, self._numbers = np.zeros((2, 0), dtype=int)
        self._multipliers = np.zeros(0)
        self._of_the_rows = np.zeros(0)
        curvatures = np.abs(np.diag(hessian)) + few.rho * few.measures
        self._worth = worth or float(np.max(gradient**2 / curvatures, initial=0))
        self._first_violation = 1.0
        if limits is not None:
            self._add(limits, limits.likely)
            broken = self._largest(limits.excess)
            reach = self._largest(np.abs(limits.change(curvatures**-0.5)))
            self._first_violation = max(broken, SETTINGS.first_violation)
            self._worth += len(start) * (broken / reach) ** 2 if reach else 0.0
        self._worth = self._worth or 1.0
        self._sizes = np.sqrt(self._worth / curvatures)
        self._price = SETTINGS.first_price * self._worth / self._first_violation

    def solve(self, eta: float = 0.0) -> Proposal:
        """Return the solution, given a guess of the budget's multiplier."""
        few, limits, last = self._few, self._limits, np.inf
        self._hessian = self._convex()
        signs = few.first_signs(self._start, self._gradient, has_budget=self._budget is not None)
        groups = self._groups_near(self._start, eta)
        for _ in range(SETTINGS.program_rounds):
            y, violation, eta, pressures = self._round(signs, groups)
            is_flipped = few.wrong_signs(y, signs, pressures, eta)
            signs = np.where(is_flipped, -signs, signs)
            before, groups = groups, self._groups_near(y, eta)
            moves = few.norms(groups.point - before.point) + few.norms(groups.point - y)
            has_moved = (few.groups >= 0) & (moves > SETTINGS.still_norm * few.norms(y))
            has_moved &= (few.mu > 0) | (self._budget is not None)
            has_rows = limits is not None and self._add(limits, self._broken(limits, y, violation))
            if has_moved.any() or is_flipped.any() or has_rows:
                continue
            if limits is None or violation <= limits.tolerance:
                return self._proposal(y, eta, violation, is_infeasible=False)
            worth = self._worth + max(self._proposal(y, eta, 0.0, False).rise, 0)
            is_dear = self._price * violation > SETTINGS.hopeless * worth
            if is_dear and violation > SETTINGS.least_violation * last:
                return self._proposal(y, eta, violation, is_infeasible=True)
            self._price, last = SETTINGS.price_rise * self._price, violation
        raise LinearFailure("too many rounds of the quadratic program")

    def _groups_near(self, y: Array, eta: float) -> "_Groups":
        """Expand the norms after a proximal gradient step, which switches groups on and off."""
        few = self._few
        if (few.groups >= 0).any():
            gradient = self._proposal(y, eta, 0.0, is_infeasible=False).gradient
            y = few.proximal(y, gradient, np.abs(self._hessian).sum(axis=1), eta)
        return _Groups.at(few, y, eta)

    def _round(self, signs: Array, groups: "_Groups") -> tuple[Array, float, float, Array]:
        """Return y, s, the budget's multiplier, and how hard y presses against its bounds."""
        few, start, count = self._few, self._start, len(self._start)
        lower, upper = few.within(signs, groups.is_off)
        slopes = groups.slopes + signs * few.measures
        hessian = self._hessian + groups.curvature
        hessian[np.diag_indices(count)] += few.rho * few.measures
        linear = self._gradient + few.rho * few.measures * start + few.mu * slopes
        linear += np.dot(groups.curvature, start)
        own = np.vstack([slopes, -groups.rows])
        room = np.append(self._budget or np.inf, np.zeros(len(groups.rows))) - own @ start
        rows = np.block([[own, 0 * own[:, :1]], [self._rows, -np.ones((len(self._rows), 1))]])
        bounds = (
            np.concatenate([lower - start, [0], np.full(len(rows), -np.inf)]),
            np.concatenate([upper - start, [np.inf], room, -self._excess]),
        )
        whole = scipy.linalg.block_diag(hessian, self._price / self._first_violation)
        given = whole / self._worth, np.append(linear, self._price) / self._worth, rows, bounds
        guess = np.pad(self._multipliers, (0, len(bounds[0]) - len(self._multipliers)))
        found = self._comm.bcast(None if self._comm.rank else _solved(*given, guess))
        if found is None:
            raise LinearFailure("a quadratic program that has no solution")
        step, self._multipliers = found[0], found[1] * self._worth
        pressures, self._of_the_rows = (
            self._multipliers[:count],
            self._multipliers[count + 1 + len(own) :],
        )
        y = np.where(pressures > 0, upper, np.where(pressures < 0, lower, start + step[:count]))
        violation = 0.0 if self._multipliers[count] else max(step[count], 0)
        return np.clip(y, lower, upper) + 0.0, violation, self._multipliers[count + 1], pressures

    def _proposal(self, y: Array, eta: float, violation: float, is_infeasible: bool) -> Proposal:
        step, own = y - self._start, self._of_the_rows
        change = self._hessian @ step
        multipliers = np.zeros(0 if self._limits is None else len(self._limits.excess))
        is_mine = self._owners == self._comm.rank
        multipliers[self._numbers[is_mine]] = own[is_mine]
        rise = (self._gradient + change / 2) @ step
        rise += self._penalty.cost(y) - self._penalty.cost(self._start)
        gradient = self._gradient + change + own @ self._rows
        return Proposal(y, multipliers, eta, gradient, float(rise), violation, is_infeasible)

    def _broken(self, limits: Limits, y: Array, violation: float) -> NDArray[np.intp]:
        """Return some of the limits that y breaks, and that are no rows yet."""
        excess = limits.excess + limits.change(y - self._start) - violation
        excess[self._numbers[self._owners == self._comm.rank]] = 0
        broken = np.flatnonzero(excess > limits.tolerance)
        return _worst_of_runs(excess, broken, max(SETTINGS.new_rows, len(y) // 4))

    def _add(self, limits: Limits, numbers: NDArray[np.intp]) -> bool:
        """Add these of this rank's limits, and return whether any rank has."""
        if not self._comm.allreduce(len(numbers)):
            return False
        owners = np.full(len(numbers), self._comm.rank)
        parts = self._comm.allgather(
            (limits.rows(numbers), limits.excess[numbers], owners, numbers)
        )
        old = self._rows, self._excess, self._owners, self._numbers
        new = map(np.concatenate, zip(old, *parts, strict=True))
        self._rows, self._excess, self._owners, self._numbers = new
        self._of_the_rows = np.pad(self._of_the_rows, (0, len(self._rows) - len(old[0])))
        return True

    def _largest(self, values: Array) -> float:
        return float(self._comm.allreduce(values.max(initial=0), op=MPI.MAX))

    def _convex(self) -> Array:
        """Return H, changed so that the program is strictly convex.

        The change spares the directions that keep the active constraints, as far as it can.
        """
        few, scales = self._few, np.outer(self._sizes, self._sizes) / self._worth
        own = np.diag(few.rho * few.measures) + (self._hessian.T - self._hessian) / 2
        matrix = (self._hessian + own) * scales
        if _is_definite(matrix, SETTINGS.flattest):
            return self._hessian
        matrix += SETTINGS.flattest * np.eye(len(matrix))
        if not _is_definite(matrix, 0):
            is_held = few.is_held(self._start)
            rows = self._rows * self._sizes
            rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
            matrix += rows.T @ rows
            free, held = (np.ix_(k, k) for k in (~is_held, is_held))
            matrix[free] = _modulus(matrix[free])
            coupling = matrix[np.ix_(~is_held, is_held)]
            through = coupling.T @ np.linalg.solve(matrix[free], coupling)
            matrix[held] = through + _modulus(matrix[held] - through)
        return np.asarray(matrix / scales - own)


class _Groups(NamedTuple):
    """The norms r of the groups, expanded at a `point`. Those that vanish there are held off.

    An expansion holds in a half-space, and each of those is one of the `rows`.
    """

    point: Array
    is_off: NDArray[np.bool_]
    slopes: Array
    curvature: Any
    rows: Array

    @classmethod
    def at(cls, few: Few, point: Array, eta: float) -> "_Groups":
        """Return them with the curvature of the term with μ + η."""
        norms, has_price = few.norms(point), (few.groups >= 0) & (few.mu + eta > 0)
        radii = np.where((few.groups >= 0) & (norms > 0), norms, np.inf)
        units = few.measures * point / radii
        rows = (np.unique(few.groups[few.groups >= 0])[:, None] == few.groups) * units
        roots = np.sqrt((few.mu + eta) * few.extents / radii)
        curvature = 0.0
        if roots.any():
            curvature = np.diag(few.measures * roots**2) - (rows * roots).T @ (rows * roots)
        return cls(
            point, has_price & (norms == 0), few.extents * units, curvature, rows * has_price
        )


def _worst_of_runs(values: Array, numbers: NDArray[np.intp], most: int) -> NDArray[np.intp]:
    """Return at most so many of these numbers, from all times. Those of a hot spot are alike."""
    runs = np.array_split(numbers, max(min(len(numbers), most), 1))
    return np.array([run[values[run].argmax()] for run in runs if len(run)], dtype=int)


def _solved(
    hessian: Array, linear: Array, rows: Array, bounds: tuple[Array, Array], guess: Array
) -> tuple[Array, Array] | None:
    """Return the minimum and the multipliers. The bounds of the unknowns come before the rows'."""
    sizes = np.diag(hessian) ** -0.5
    norms = np.linalg.norm(rows := rows * sizes, axis=1)
    scales = np.append(sizes, np.where(norms > 0, norms, 1))
    lower, upper = (np.clip(k / scales, -_ENDLESS, _ENDLESS) for k in bounds)
    given = hessian * np.outer(sizes, sizes), linear * sizes, rows / scales[len(sizes) :, None]
    options = {"primal_tol": SETTINGS.program_tolerance, "iter_limit": 100 * len(scales)}
    options["is_avi"] = np.abs(given[0] - given[0].T).max() > _SYMMETRIC
    for start in ({"dual_start": np.sign(guess)}, {})[0 if guess.any() else 1 :]:
        sense = np.zeros(len(scales), dtype=np.intc)
        x, _, flag, info = daqp.solve(*given, upper, lower, sense, **options, **start)
        if flag > 0 and np.isfinite(x).all():
            return x * sizes, info["lam"] / scales
    return None


def _is_definite(matrix: Array, least: float) -> bool:
    """Return whether all eigenvalues exceed the least."""
    shifted = matrix - least * np.eye(len(matrix))
    return not scipy.linalg.lapack.dpotrf(shifted.T, overwrite_a=True, clean=False)[1]


def _modulus(matrix: Array) -> Array:
    """Return the matrix with the moduli of these eigenvalues, none of which is quite zero."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.maximum(np.abs(values), SETTINGS.flattest)) @ vectors.T)
