"""The quadratic program of one step, in the few unknowns y = start + δ:

    minimise   gᵀδ + ½ δᵀHδ + Σ w (ρ/2 y² + μ |y|) + ν (s + s²/2s₀)
    subject to a ≤ y ≤ b,   Σ w |y| ≤ budget,   excess + Xδ ≤ s,   s ≥ 0

DAQP solves it by a dual active set method, in rounds. Each round adds rows of X that are broken.
|y| is linear within an orthant, and an unknown that presses against zero by more than μ changes its
sign. The norm of a group is expanded as by Chan, Golub and Mulet's primal–dual Newton method.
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
        self._limits = limits
        self._rows, self._excess = np.zeros((0, len(start))), np.zeros(0)
        self._owners, self._numbers = np.zeros((2, 0), dtype=int)
        self._multipliers = np.zeros(len(start) + 2)
        curvatures = np.abs(np.diag(hessian)) + few.rho * few.measures
        self._worth = worth or float(np.max(gradient**2 / curvatures, initial=0))
        self._first_violation = 1.0
        if limits is not None:
            self._add(limits.likely)
            broken = self._largest(limits.excess)
            reach = self._largest(np.abs(limits.change(curvatures**-0.5)))
            self._first_violation = max(broken, SETTINGS.first_violation)
            self._worth += len(start) * (broken / reach) ** 2 if reach else 0.0
        self._worth = self._worth or 1.0
        self._sizes = np.sqrt(self._worth / curvatures)
        self._price = SETTINGS.first_price * self._worth / self._first_violation

    def solve(self, eta: float = 0.0) -> Proposal:
        """Return the solution, given a guess of the budget's multiplier."""
        few, limits, y, last = self._few, self._limits, self._start, np.inf
        self._hessian = self._convex()
        signs = few.first_signs(y, self._gradient, has_budget=self._budget is not None)
        groups = _Groups(few, y, self._sizes, has_budget=self._budget is not None)
        for _ in range(SETTINGS.program_rounds):
            y, violation, eta, pressures = self._round(signs, groups, eta)
            is_flipped = few.wrong_signs(y, signs, pressures, eta)
            signs = np.where(is_flipped, -signs, signs)
            has_rows = limits is not None and self._add(self._broken(y, violation))
            if not groups.follow(y) or is_flipped.any() or has_rows:
                continue
            if limits is None or violation <= limits.tolerance:
                return self._proposal(y, eta, violation, is_infeasible=False)
            worth = self._worth + max(self._proposal(y, eta, 0.0, False).rise, 0)
            is_dear = self._price * violation > SETTINGS.hopeless * worth
            if is_dear and violation > SETTINGS.least_violation * last:
                return self._proposal(y, eta, violation, is_infeasible=True)
            self._price, last = SETTINGS.price_rise * self._price, violation
        raise LinearFailure("too many rounds of the quadratic program")

    def _round(self, signs: Array, groups: "_Groups", eta: float) -> tuple[Array, float, float, Array]:
        """Return y, s, the budget's multiplier, and how hard y presses against its bounds."""
        few, start, count = self._few, self._start, len(self._start)
        lower, upper = few.within(signs, groups.is_off)
        curvature, slopes, spent = groups.expansion(eta)
        slopes += signs * few.measures
        hessian = self._hessian + curvature
        hessian[np.diag_indices(count)] += few.rho * few.measures
        linear = self._gradient + few.rho * few.measures * start + few.mu * slopes
        linear += curvature @ (start - groups.y) if groups.count else 0
        spent += slopes @ start
        room = np.inf if self._budget is None else self._budget - spent
        rows = np.block([[slopes, 0], [self._rows, -np.ones((len(self._rows), 1))]])
        bounds = (
            np.concatenate([lower - start, [0], np.full(len(rows), -np.inf)]),
            np.concatenate([upper - start, [np.inf, room], -self._excess]),
        )
        whole = scipy.linalg.block_diag(hessian, self._price / self._first_violation)
        given = whole / self._worth, np.append(linear, self._price) / self._worth, rows, bounds
        guess = np.pad(self._multipliers, (0, len(bounds[0]) - len(self._multipliers)))
        found = self._comm.bcast(None if self._comm.rank else _solved(*given, guess))
        if found is None:
            raise LinearFailure("a quadratic program that has no solution")
        step, self._multipliers = found[0], found[1] * self._worth
        pressures = self._multipliers[:count]
        y = np.where(pressures > 0, upper, np.where(pressures < 0, lower, start + step[:count]))
        violation = 0.0 if self._multipliers[count] else max(step[count], 0)
        return np.clip(y, lower, upper) + 0.0, violation, self._multipliers[count + 1], pressures

    def _proposal(self, y: Array, eta: float, violation: float, is_infeasible: bool) -> Proposal:
        step, own = y - self._start, self._multipliers[len(y) + 2 :]
        change = self._hessian @ step
        multipliers = np.zeros(0 if self._limits is None else len(self._limits.excess))
        is_mine = self._owners == self._comm.rank
        multipliers[self._numbers[is_mine]] = own[is_mine]
        rise = (self._gradient + change / 2) @ step + self._few.cost(y) - self._few.cost(self._start)
        gradient = self._gradient + change + own @ self._rows
        return Proposal(y, multipliers, eta, gradient, rise, violation, is_infeasible)

    def _broken(self, y: Array, violation: float) -> NDArray[np.intp]:
        """Return some of the limits that y breaks, and that are no rows yet."""
        assert (limits := self._limits) is not None
        excess = limits.excess + limits.change(y - self._start) - violation
        excess[self._numbers[self._owners == self._comm.rank]] = 0
        broken = np.flatnonzero(excess > limits.tolerance)
        return _worst_of_runs(excess, broken, max(SETTINGS.new_rows, len(y) // 4))

    def _add(self, numbers: NDArray[np.intp]) -> bool:
        """Add these of this rank's limits, and return whether any rank has."""
        assert (limits := self._limits) is not None
        if not self._comm.allreduce(len(numbers)):
            return False
        owners = np.full(len(numbers), self._comm.rank)
        parts = self._comm.allgather((limits.rows(numbers), limits.excess[numbers], owners, numbers))
        old = self._rows, self._excess, self._owners, self._numbers
        new = map(np.concatenate, zip(old, *parts, strict=True))
        self._rows, self._excess, self._owners, self._numbers = new
        return True

    def _largest(self, values: Array) -> float:
        return float(self._comm.allreduce(values.max(initial=0), op=MPI.MAX))

    def _convex(self) -> Array:
        """Return H, changed so that the program is strictly convex.

        The change spares the directions that keep the active constraints, as far as it can.
        """
        few, scales = self._few, np.outer(self._sizes, self._sizes) / self._worth
        own = np.diag(few.rho * few.measures)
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


class _Groups:
    """The norms r of the groups, expanded at `y`. Each has a dual direction, within the unit ball.

    A group that has shrunk to nothing `is_off` in a last round, so that it is exactly zero.
    """

    def __init__(self, few: Few, y: Array, sizes: Array, *, has_budget: bool) -> None:
        self._few, self.y, self.is_off = few, y, np.zeros(len(y), dtype=bool)
        self._is_grouped = (few.groups >= 0) & ((few.mu > 0) | has_budget) & (few.lower < few.upper)
        self._is_grouped = np.isin(few.groups, few.groups[self._is_grouped])
        self.count = int(self._is_grouped.sum())
        self._is_same = (few.groups[:, None] == few.groups) & self._is_grouped if self.count else 0
        self._roots = np.sqrt(few.measures) * self._is_grouped
        self._least = SETTINGS.least_norm * self._norms(sizes)
        # A group at zero begins with a wide parabola, so that its direction is found in one round.
        self._radii = np.where(self._norms(y) > 0, self._norms(y), self._norms(sizes))
        self._dual = self._roots * y / self._radii

    def expansion(self, eta: float) -> tuple[Any, Array, float]:
        """Return the curvature of the term with μ + η, the gradient of the norm, and its rest."""
        few = self._few
        if not self.count:
            return 0.0, 0 * self.y, 0.0
        unit = self._roots * self.y / self._radii
        along = np.outer(self._dual, unit * (self._radii > self._least))
        curvature = self._is_same * (np.eye(len(unit)) - (along + along.T) / 2)
        weights = self._roots * np.sqrt((few.mu + eta) * few.extents / self._radii)
        slopes = few.extents * self._roots * unit
        return curvature * np.outer(weights, weights), slopes, 0.0

    def follow(self, y: Array) -> bool:
        """Move to y, and return whether the expansion was right there."""
        if not self.count:
            return True
        roots, radii = self._roots, self._radii
        step, unit = roots * (y - self.y), roots * self.y / radii * (radii > self._least)
        dual = (roots * y - self._dual * (self._is_same @ (unit * step))) / radii
        self._dual = dual / np.maximum(np.sqrt(self._is_same @ dual**2), 1)
        norms = self._norms(y)
        is_small = norms <= self._least
        is_still = np.sqrt(self._is_same @ step**2) <= SETTINGS.still_norm * norms
        is_settled = np.where(is_small, radii <= self._least, is_still)[self._is_grouped].all()
        self.y, self._radii = y, np.maximum(norms, self._least)
        if self.is_off.any() or not (is_small & (y != 0)).any():
            return bool(is_settled)
        if is_settled:
            self.is_off = is_small & self._is_grouped
        return False

    def _norms(self, y: Array) -> Array:
        """Return for each unknown that of its group, or 1 if it has none."""
        if not self.count:
            return np.ones(len(y))
        return np.where(self._is_grouped, np.sqrt(self._is_same @ (self._roots * y) ** 2), 1)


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
