"""What in a solution alternates from one time step to the next.

The time derivative of P1 elements is a central difference, which does not feel such stripes. An
optimum may use them to hold u at an unstable value for free. Likewise a force that alternates loads
no test function, so only ρ keeps a schedule from zigzagging.
"""

import math
import weakref
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .system import System
from .unknowns import Array, Unknowns

# From these on, stripes put a result in doubt: their share of the state, and of J.
_OF_THE_STATE, _OF_J = 0.03, 0.05
# A mesh that is merely coarse stays below this share of J, and upwinding does not help it.
_MUCH_OF_J = 0.25
# A zigzag matters once it adds this share of its peak to the variation of a schedule.
_ZIGZAG = 0.1
# A zigzag turns so many times in a row. The ringing after a jump has all but died away by then.
_TURNS = 4
# Upwinding has cured what it leaves this share of.
_CURED = 0.25

# The choice of the scheme and two warnings ask about one iterate, and an answer costs half a step.
_measured = weakref.WeakKeyDictionary[System, tuple[weakref.ref[Array], tuple[float, float]]]()


@dataclass(frozen=True)
class Stripes:
    """`size` is their mean size over the state's, and `change` about their share of J.

    `zigzag` is the variation that they add to a schedule, over its peak. `is_given` says that the
    bounds leave no choice, so that the state is the result.
    """

    size: float = 0
    change: float = 0
    zigzag: float = 0
    is_given: bool = False

    @classmethod
    def of(cls, system: System) -> "Stripes":
        """Measure them at the iterate, if the problem has fronts or a schedule."""
        operator = system.control.operator
        is_given = not system.control.penalty.count_free()
        is_scheduled = operator.is_scheduled and not is_given
        if not system.has_fronts and not is_scheduled:
            return cls()
        size, worth = _measured_once(system)
        objective = system.magnitude
        change = worth / objective if objective > 0 else 0
        tables = operator.schedules(system.iterate.z) if is_scheduled else []
        return cls(size * system.has_fronts, change, max(map(zigzag, tables), default=0), is_given)

    @property
    def are_in_the_state(self) -> bool:
        """Whether they put the state or J in doubt."""
        return self.size >= _OF_THE_STATE or self.change >= _OF_J

    @property
    def are_in_the_schedule(self) -> bool:
        """Whether it zigzags."""
        return self.zigzag >= _ZIGZAG

    @property
    def carry_the_optimum(self) -> bool:
        """Whether they are worth more than J, so that the true optimum lies elsewhere."""
        return self.change >= 1

    @property
    def matter(self) -> bool:
        """Whether they do so much to J, to the control or to a simulated state."""
        return max(self._excesses()) >= 1

    def are_cured_from(self, before: "Stripes") -> bool:
        """Return whether little is left of one of the things that mattered."""
        pairs = zip(self._excesses(), before._excesses(), strict=True)
        return any(old >= 1 and new <= _CURED * old for new, old in pairs)

    def _excesses(self) -> tuple[float, ...]:
        size = self.size * self.is_given / _OF_THE_STATE
        return size, self.change / _MUCH_OF_J, self.zigzag / _ZIGZAG


def zigzag(table: Array) -> float:
    """Return the most that turning again and again adds to a column's variation, over its peak."""
    steps = np.diff(table, axis=0)
    if len(steps) <= _TURNS:
        return 0.0
    runs = sliding_window_view(steps, _TURNS + 1, axis=0)
    alternates = np.all(runs[..., :-1] * runs[..., 1:] < 0, axis=-1)
    added = alternates * np.abs(runs).min(axis=-1)
    peaks = np.abs(table).max(axis=0)
    # An actuator that is all but off has only round-off to show.
    peaks = np.maximum(peaks, 1e-2 * peaks.max())
    return float(np.max(added.sum(axis=0) / np.where(peaks > 0, peaks, 1)))


def _measured_once(system: System) -> tuple[float, float]:
    """Return `_in_the_state`, which depends on u and p alone. Nobody writes into their array."""
    values = system.iterate.values
    if system not in _measured or _measured[system][0]() is not values:
        _measured[system] = weakref.ref(values), _in_the_state(system)
    return _measured[system][1]


def _in_the_state(system: System) -> tuple[float, float]:
    """Return the size of the stripes, and their worth.

    That is what damping the stripes would do to J, plus what the adjoint gives for the force
    R″ a² / 2 that stripes of size a add to the reaction.
    """
    domain, k = system.domain, system.coefficients
    step, masses = domain.cell_extents([-1])[:, 0], system.masses[:: len(k.sizes)]
    u, p = (values.reshape(-1, len(k.sizes)).T for values in Unknowns.of(system.iterate.values))
    hessian = k.reaction(system.at.state).hessian

    def rough(values: Array) -> Array:
        rates = domain.cell_rates(values)
        return np.asarray(step * (rates - domain.cell_means(domain.cell_load(rates) / masses)))

    sums = np.zeros(4)
    for c, (own, scale) in enumerate(zip(k.components, k.sizes**-2, strict=True)):
        in_u, signal = rough(u[c]), u[c] + (own.nodal_offset - own.base(own.given + own.wanted))
        squares = domain.cell_load(in_u**2 / 12)
        product = domain.cell_load(own.transport.capacities * in_u * rough(p[c]) / step)
        curvatures = (np.nan_to_num(domain.at_vertices(matrix[c][c])) for matrix in hessian)
        push = np.abs(sum(map(np.multiply, curvatures, p)))
        sums += [scale * squares.sum(), scale * masses @ signal**2, product.sum(), squares @ push]
    total, size, damping, force = system.comm.allreduce(sums)
    return math.sqrt(total / size) if size else 0, (abs(damping) + force) / 2
