"""Evaluate scalar UFL at points, without a kernel: one call of NumPy for each node, as written."""

import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import scipy.special
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from .arrays.simplices import Array

OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: operator.truediv,
    classes.Power: operator.pow,
    classes.Abs: np.abs,
    classes.MinValue: np.fmin,  # As in C, these two pass over a NaN.
    classes.MaxValue: np.fmax,
    classes.Conditional: np.where,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Cos: np.cos,
    classes.Sin: np.sin,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Sinh: np.sinh,
    classes.Tanh: np.tanh,
    classes.Acos: np.arccos,
    classes.Asin: np.arcsin,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: scipy.special.erf,
    classes.BesselJ: scipy.special.jv,
    classes.BesselY: scipy.special.yv,
    classes.BesselI: scipy.special.iv,
    classes.BesselK: scipy.special.kv,
}
_TRANSPARENT = classes.Real, classes.Conj, classes.Variable

Given = Mapping[Any, Any]
"""The values of Functions. Under the number of a step: a function of its operands, in its place."""


class Step(NamedTuple):
    """An operation on the values of earlier steps, or else an `entry` of a `leaf`.

    It depends on the coordinates in `axes`, and on the `functions`.
    """

    kind: type
    operands: tuple[int, ...] = ()
    leaf: Any = None
    entry: tuple[int, ...] = ()
    axes: frozenset[int] = frozenset()
    functions: frozenset[fd.Function] = frozenset()


class Formula:
    """Scalar expressions of the coordinates, of Constants and of `functions`, as a list of `steps`.

    `results` are the steps with their values. `is_pointwise` is false if values at a point do not
    suffice, as for a Function's derivative.
    """

    def __init__(self, *values: Expr) -> None:
        self.steps: list[Step] = []
        self.is_pointwise = True
        self._found: dict[Expr, int] = {}
        self._plans: dict[tuple[int, ...], list[tuple[int, list[int]]]] = {}
        self.results = tuple(self._add(expand_indices(expand_derivatives(k))) for k in values)
        self.functions = [node for node in self._found if isinstance(node, fd.Function)]

    @property
    def axes(self) -> set[int]:
        """The coordinates that it names."""
        return {axis for step in self.steps for axis in step.axes}

    @property
    def axes_of_conditions(self) -> set[int]:
        """The coordinates along which it may jump."""
        choices = (k for k in self.steps if k.kind is classes.Conditional)
        return {axis for k in choices for axis in self.steps[k.operands[0]].axes}

    @property
    def signature(self) -> Hashable:
        """What is equal for formulas that are written alike, whatever holds their numbers."""
        numbers = {i: _number(k) for i, k in enumerate(self.steps) if k.kind is float}
        return self.results, *(numbers.get(i, k[:4]) for i, k in enumerate(self.steps))

    def __call__(self, points: Array, given: Given) -> Array:
        """Return a row for each value. The last axis counts the points, also in what is `given`."""
        rows = np.empty((len(self.results), points.shape[-1]))
        for row, values in zip(rows, self.at(self.results, points, given), strict=True):
            row[:] = values
        return rows

    @np.errstate(all="ignore")
    def at(self, wanted: Sequence[int], points: Any, given: Given) -> list[Any]:
        """Return the values of some steps. The coordinates in `points` need only broadcast."""
        values: dict[int, Any] = {}
        for number, spent in self.plan(tuple(wanted)):
            step = self.steps[number]
            if step.operands:
                operation = given.get(number, OPERATIONS[step.kind])
                values[number] = operation(*(values[k] for k in step.operands))
            elif step.kind is float:
                values[number] = _number(step)
            elif step.kind is classes.SpatialCoordinate:
                values[number] = points[step.entry[0]]
            else:
                values[number] = given[step.leaf][step.entry]
            for operand in spent:
                del values[operand]
        return [values[k] for k in wanted]

    def _add(self, value: Expr) -> int:
        found = self._found
        for node in unique_post_traversal(value, visited=set(found)):
            if node in found:
                continue
            if isinstance(node, classes.MultiIndex | classes.Label) or node.ufl_shape:
                found[node] = -1  # It has a value once it is indexed.
            elif isinstance(node, _TRANSPARENT):
                found[node] = found[node.ufl_operands[0]]
            else:
                found[node] = len(self.steps)
                self.steps.append(self._step(node))
        return found[value]

    def _step(self, node: Expr) -> Step:
        if type(node) in OPERATIONS:
            numbers = tuple(self._found[k] for k in node.ufl_operands)
            axes = frozenset(axis for k in numbers for axis in self.steps[k].axes)
            functions = frozenset(own for k in numbers for own in self.steps[k].functions)
            return Step(type(node), numbers, axes=axes, functions=functions)
        leaf, index = node.ufl_operands if isinstance(node, classes.Indexed) else (node, ())
        index = tuple(map(int, index))
        if isinstance(leaf, classes.RealValue | classes.Zero | fd.Constant):
            return Step(float, (), leaf, index)
        if isinstance(leaf, classes.SpatialCoordinate):
            return Step(classes.SpatialCoordinate, (), leaf, index, axes=frozenset(index))
        self.is_pointwise &= isinstance(leaf, fd.Function)
        return Step(fd.Function, (), leaf, index, functions=frozenset([leaf]))

    def plan(self, wanted: tuple[int, ...]) -> list[tuple[int, list[int]]]:
        """Return the steps that these need, each with those whose last use it is."""
        if wanted not in self._plans:
            needed, plan = set(wanted), []
            for number in range(max(wanted, default=-1), -1, -1):
                if number in needed:
                    plan.append((number, list(set(self.steps[number].operands) - needed)))
                    needed.update(self.steps[number].operands)
            self._plans[wanted] = plan[::-1]
        return self._plans[wanted]


def _number(step: Step) -> np.float64:
    """Return its present value, as a number of NumPy: Python's own would raise on 1 / 0."""
    if isinstance(step.leaf, fd.Constant):
        return np.float64(np.reshape(step.leaf.dat.data_ro, step.leaf.ufl_shape)[step.entry])
    return np.float64(float(step.leaf))
