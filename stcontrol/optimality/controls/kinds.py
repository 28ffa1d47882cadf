"""From a problem's controls to their operators, their weights and their bounds on one mesh."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ... import arguments
from ...errors import InputError
from ...problem.components import about, entry
from ...problem.controls import (
    Actuators,
    CellControl,
    ControlKind,
    InitialControl,
    PerActuator,
    WallControl,
)
from ...problem.data import takes_the_state
from ...problem.problem import Part, Problem, controls, sparsity_of
from ..component import Component
from ..unknowns import Array
from .actuators import Amplitudes
from .cells import cells_for
from .control import Control
from .directional import Directional
from .feedback import Feedback
from .groups import Groups
from .initial import FirstFacets
from .joined import Joined, MeshControl, Placed
from .operator import Carried, LocalOperator, Operator, operator_of
from .penalty import Penalty, Piecewise
from .steady import Columns
from .wall import WallFacets


class Costs(NamedTuple):
    """The data of one control on one component."""

    rho: Any
    mu: Any
    bounds: Any

    @classmethod
    def of(cls, control: ControlKind, part: Part, component: int) -> "Costs":
        """Return the control's own, or else the problem's."""
        own = (entry(getattr(control, name), component) for name in cls._fields)
        return cls(
            *(
                getattr(part, name) if k is None else k
                for name, k in zip(cls._fields, own, strict=True)
            )
        )


def control_of(
    problem: Problem, components: Sequence[Component], forces: Array, likely: Callable[[], Array]
) -> MeshControl:
    """Return the problem's control, given the sizes of all state equations and a `likely` state."""
    parts, columns, numbers, extents = list[Placed](), [], [], list[Array]()
    has_groups = any(sparsity_of(problem, k) != "spacetime" for k in controls(problem))
    for number, control in enumerate(controls(problem)):
        for c in problem.controlled:
            with about(c, len(components)):
                operator, part = operator_of(control, components[c]), components[c].part
                costs, sparsity = Costs.of(control, part, c), sparsity_of(problem, control)
                columns.append(_on_pieces(costs, part.control_region, operator))
                feedback = _feedback(control, components, operator)
            if sparsity == "time" and isinstance(costs.rho, PerActuator):
                raise InputError("sparsity='time' needs one rho for all actuators, and no list")
            first, groups = sum(map(len, extents)), None
            if sparsity != "spacetime":
                own, measures = operator.grouping(sparsity)
                groups = slice(first, first + len(measures))
            elif has_groups:
                own, measures = np.zeros(len(operator.measures), dtype=int), np.zeros(1)
            if has_groups:
                numbers.append(first + own)
                extents.append(measures)
            start = parts[-1].pieces.stop if parts else 0
            pieces = slice(start, start + len(operator.measures))
            parts.append(Placed(number, c, operator, pieces, groups, feedback))
    whole = Joined(parts, forces, likely)
    comm = whole.domain.comm
    rho, mu, lower, upper = map(whole.join, zip(*columns, strict=True))
    given = comm, whole.measures, rho, mu, (lower, upper)
    if not has_groups:
        return Control(whole, Penalty(*given))
    every = Groups(comm, np.concatenate(numbers), whole.measures, np.concatenate(extents))
    return Control(whole, Directional(*given, every))


@operator_of.register(CellControl)
@operator_of.register(WallControl)
def _on_simplices(control: CellControl | WallControl, component: Component) -> Operator:
    return Columns(_carrier(control, component)) if control.steady else _carrier(control, component)


@operator_of.register(Actuators)
def _by_actuators(control: Actuators, component: Component) -> Operator:
    return Amplitudes(control, component, _carrier(control, component))


@operator_of.register(InitialControl)
def _at_the_first_time(control: InitialControl, component: Component) -> Operator:
    return FirstFacets(component, fixed_gain(control))


def fixed_gain(control: ControlKind) -> Any:
    """Return a control's gain, or 1 if that depends on u."""
    gain = getattr(control, "gain", 1.0)
    return 1.0 if takes_the_state(gain) else gain


def _carrier(control: ControlKind, component: Component) -> LocalOperator:
    if control.walls:
        return WallFacets(control, component, fixed_gain(control))
    return cells_for(component, fixed_gain(control))


def _feedback(
    control: ControlKind, components: Sequence[Component], operator: Operator
) -> Feedback | None:
    if control.linear_cost is None and not takes_the_state(getattr(control, "gain", 1)):
        return None
    if not isinstance(operator, Carried):
        raise InputError("linear_cost has no meaning for this kind of control")
    return Feedback(control, components, operator.carrier)


def _on_pieces(costs: Costs, region: Any, operator: Operator) -> tuple[Piecewise, ...]:
    """Return ρ, μ and the two bounds. Outside its region z lies between 0 and 0."""

    def piecewise(datum: Any, values: Callable[[Any], Piecewise]) -> Piecewise:
        if not isinstance(datum, PerActuator):
            return values(datum)
        found = np.empty(len(operator.measures))
        for j, own in enumerate(datum):
            found[j :: len(datum)] = np.broadcast_to(values(own), len(found))[j :: len(datum)]
        return found

    def bound(pair: Any, side: int) -> Piecewise:
        number = math.inf * (2 * side - 1) if pair[side] is None else arguments.number(pair[side])
        if isinstance(pair[side], float) or (isinstance(number, float) and math.isinf(number)):
            return float(number)  # type: ignore[arg-type]
        if pair[0] == pair[1]:  # That is a given control, which acts by its means.
            return operator.sample("control", pair[side])
        return operator.bound(f"bounds[{side}]", pair[side], is_upper=bool(side))

    rho = piecewise(costs.rho, lambda k: arguments.positive("rho", k))
    mu = piecewise(costs.mu, lambda k: k if isinstance(k, float) else operator.sample("mu", k))
    lower = piecewise(costs.bounds, lambda pair: bound(pair, 0))
    upper = piecewise(costs.bounds, lambda pair: bound(pair, 1))
    if region is not None:
        inside = operator.region()
        lower, upper = np.where(inside, lower, 0.0), np.where(inside, upper, 0.0)
    if place := operator.place(mu < 0):
        raise InputError(f"mu is negative near {place}")
    if place := operator.place(np.isposinf(lower) | np.isneginf(upper)):
        raise InputError(f"bounds: no finite control lies within them near {place}")
    if place := operator.place(lower > upper):
        raise InputError(f"bounds cross near {place}: the lower bound exceeds the upper")
    return rho, mu, lower, upper
