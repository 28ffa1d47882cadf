"""Refuse a function of u that the adjoint cannot follow. It has only the derivatives at a point."""

from collections.abc import Callable
from typing import Any

import finat.ufl
import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from ..errors import InputError
from ..mesh.arrays.simplices import Array
from ..mesh.calculus import apart, joined
from ..mesh.pointwise import Formula

_NOT_AT_A_POINT: dict[Any, str] = {
    classes.Derivative: "a derivative",
    classes.Restricted: "a value on one side of a facet",
    classes.CellAvg | classes.FacetAvg: "a mean over a cell or a facet",
    classes.BaseFormOperator: "an interpolation or an external operator",
}
_ORDERS = classes.LT, classes.LE, classes.GT, classes.GE
_SIZES = np.logspace(-12, 12, 2400)  # Neighbours differ by 2 %.
_OTHERS = 1.0, 300.0  # The other components meanwhile.
_PLACE = 0.37
# A step is a jump if it has these shares of the value, and of the change between two of the sizes.
# Less is how the pieces of a table are rounded.
_OF_THE_VALUE, _OF_THE_CHANGE = 1e-3, 1e-2


def check_pointwise(name: str, value: Expr, u: Expr) -> None:
    """Raise if an expression depends on more of u than its value at a point."""
    has_u = dict.fromkeys(apart(u), True)
    for node in unique_post_traversal(value):
        has_u[node] = node in has_u or any(has_u[k] for k in node.ufl_operands)
        if (
            has_u[node]
            and not isinstance(node, classes.VariableDerivative)
            and node not in apart(u)
        ):
            for kind, text in _NOT_AT_A_POINT.items():
                if isinstance(node, kind):
                    raise InputError(
                        f"{name} holds {text} of u, which the adjoint would miss. It may depend "
                        "on the value of u alone. For transport, use velocity and diffusion."
                    )


def check_continuous(name: str, function: Callable[[Expr], Expr], mesh: Any, count: int) -> None:
    """Raise if a scalar jumps as one of u's components passes a value."""
    space = ufl.FunctionSpace(mesh, finat.ufl.FiniteElement("P", mesh.ufl_cell(), 1))
    state = [ufl.Coefficient(space) for _ in range(count)]
    value = function(joined(list(map(ufl.variable, state))))
    if not any(isinstance(k, _ORDERS) for k in unique_post_traversal(value)):
        return
    formula = Formula(value)
    data = {k: np.ones(k.ufl_shape) for step in formula.steps for k in step.functions}
    for own in state:
        for others in _OTHERS[:count]:

            def at(
                steps: tuple[int, ...], u: Array, own: Expr = own, others: float = others
            ) -> Any:
                given = data | dict.fromkeys(state, np.array(others)) | {own: u}
                return [k + 0 * u for k in formula.at(steps, np.full(4, _PLACE), given)]

            for step in formula.steps:
                is_of_u = step.kind in _ORDERS and own in step.functions
                if is_of_u and (u := _jump(at, step.operands, formula.results)) is not None:
                    raise InputError(
                        f"{name} jumps at u = {u:.6g}, which the adjoint would miss. Make it "
                        "continuous: a step may become (1 + tanh((u − that) / width)) / 2."
                    )


@np.errstate(all="ignore")
def _jump(at: Callable[..., Any], sides: tuple[int, ...], result: tuple[int, ...]) -> float | None:
    """Return a u at which the two sides of a comparison cross, and the result jumps."""
    grid = np.concatenate([-_SIZES[::-1], _SIZES])
    gaps = np.subtract(*at(sides, grid))
    is_above = gaps > 0
    rows = np.flatnonzero((is_above[1:] != is_above[:-1]) & np.isfinite(gaps[1:] + gaps[:-1]))
    low, high = ends = grid[rows], grid[rows + 1]
    for _ in range(30):  # The two ends then differ in their tenth digit, and neither is the root.
        is_past = (np.subtract(*at(sides, middle := (0.499 * low + 0.501 * high))) > 0) != is_above[
            rows
        ]
        low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
    before, after, first, last = (at(result, k)[0] for k in (low, high, *ends))
    change = np.abs(before - first) + np.abs(last - after)
    least = np.maximum(_OF_THE_VALUE * np.abs(before), _OF_THE_CHANGE * change)
    found = high[np.abs(after - before) > least]
    return float(found[0] * (abs(found[0]) > _SIZES[0])) + 0.0 if len(found) else None
