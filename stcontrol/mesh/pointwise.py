"""Evaluate scalar UFL at points, without a kernel. SymPy writes the NumPy."""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import firedrake as fd
import numpy as np
import scipy.special
import sympy
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from .arrays.simplices import Array

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: operator.truediv,
    classes.Power: operator.pow,
    classes.Real: operator.pos,
    classes.Conj: operator.pos,
    classes.Variable: lambda value, _label: value,
}
# To SymPy these are mere names, so it rewrites none of them.
_FUNCTIONS: dict[type, Callable[..., Any]] = {
    classes.Abs: np.abs,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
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
_NAMED = {f"ufl{kind.__name__}": function for kind, function in _FUNCTIONS.items()}


class Formula:
    """Scalar expressions of the coordinates, of Constants and of `functions`.

    Each number becomes a symbol, so formulas that differ only in those share their code.
    `is_pointwise` is false if values at a point do not suffice, as for a Function's derivative.
    """

    def __init__(self, *values: Expr) -> None:
        self._leaves: list[tuple[Expr, tuple[int, ...]]] = []
        self._numbers: list[Callable[[], float]] = []
        self.is_pointwise = True
        found: dict[Expr, Any] = {}
        values = tuple(expand_indices(expand_derivatives(value)) for value in values)
        nodes = dict.fromkeys(node for value in values for node in unique_post_traversal(value))
        for node in nodes:
            found[node] = self._translated(node, [found[k] for k in node.ufl_operands])
        self._values = tuple(found[value] for value in values)
        self.functions = [node for node in nodes if isinstance(node, fd.Function)]

    @property
    def axes(self) -> set[int]:
        """The coordinates that it names."""
        return self._axes_in(self._values)

    @property
    def axes_of_conditions(self) -> set[int]:
        """The coordinates along which it may jump."""
        choice = sympy.Function("uflConditional")
        return self._axes_in([k.args[0] for value in self._values for k in value.atoms(choice)])

    def numbers(self) -> Array:
        """Return the present values of its numbers and Constants."""
        return np.array([number() for number in self._numbers], dtype=float)

    def __call__(self, points: Array, functions: Mapping[fd.Function, Array]) -> Array:
        """Return a row for each value, given the functions'. The last axis counts the points."""
        leaves = [functions.get(leaf, points)[index] for leaf, index in self._leaves]
        evaluate = _by_numpy(self._values, len(leaves), len(self._numbers))
        rows = np.empty((len(self._values), points.shape[-1]))
        with np.errstate(all="ignore"):
            for row, values in zip(rows, evaluate(leaves, self.numbers()), strict=True):
                row[:] = values
        return rows

    def _translated(self, node: Expr, operands: list[Any]) -> Any:
        """Return a node in SymPy. One that has a shape stays as it is, until it is indexed."""
        if isinstance(node, classes.MultiIndex | classes.Label) or (
            node.ufl_shape and not operands
        ):
            return node
        if type(node) in _ARITHMETIC:
            return _ARITHMETIC[type(node)](*operands)
        if type(node) in _FUNCTIONS:
            return sympy.Function(f"ufl{type(node).__name__}")(*operands)
        if isinstance(node, classes.RealValue | classes.Zero):
            if (value := float(node)).is_integer() and abs(value) < 100:  # Powers, mostly.
                return sympy.Integer(int(value))
            return self._number(lambda: value)
        leaf = node
        index: tuple[int, ...] = ()
        if isinstance(node, classes.Indexed):
            leaf, index = operands[0], tuple(map(int, operands[1]))
        if isinstance(leaf, fd.Constant):
            return self._number(lambda: np.reshape(leaf.dat.data_ro, leaf.ufl_shape).item(index))
        self.is_pointwise &= isinstance(leaf, fd.Function | classes.SpatialCoordinate)
        self._leaves.append((leaf, index))
        return sympy.Symbol(f"leaf{len(self._leaves) - 1}")

    def _number(self, read: Callable[[], float]) -> sympy.Symbol:
        self._numbers.append(read)
        return sympy.Symbol(f"number{len(self._numbers) - 1}")

    def _axes_in(self, values: Sequence[Any]) -> set[int]:
        symbols = {symbol.name for value in values for symbol in value.free_symbols}
        leaves = (leaf for i, leaf in enumerate(self._leaves) if f"leaf{i}" in symbols)
        return {index[0] for leaf, index in leaves if isinstance(leaf, classes.SpatialCoordinate)}


@lru_cache(maxsize=256)
def _by_numpy(values: tuple[Any, ...], leaves: int, numbers: int) -> Callable[..., Any]:
    symbols = sympy.symbols(f"leaf:{leaves}"), sympy.symbols(f"number:{numbers}")
    return sympy.lambdify(list(map(list, symbols)), list(values), [_NAMED, "numpy"], cse=True)
