"""Evaluate a scalar formula at any points, with NumPy. Firedrake needs a kernel for each set."""

from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import scipy.special
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from ..mesh.simplices import Array

_OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.Conj: np.conj,
    classes.Real: np.real,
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
_NUMBERS = classes.RealValue, classes.Zero, classes.MultiIndex, fd.Constant


class Formula:
    """A scalar expression of the coordinates, Constants and `functions`."""

    def __init__(self, value: Expr) -> None:
        self._nodes = list(unique_post_traversal(expand_indices(expand_derivatives(value))))
        self.functions = [node for node in self._nodes if isinstance(node, fd.Function)]

    @property
    def is_pointwise(self) -> bool:
        """Whether values at a point are all that it needs, and no derivative of a Function."""
        known = *_OPERATIONS, *_NUMBERS, classes.Indexed, classes.SpatialCoordinate, fd.Function
        return all(isinstance(node, known) for node in self._nodes)

    @property
    def axes(self) -> set[int]:
        """The coordinates that it names."""
        return _axes(self._nodes)

    @property
    def axes_of_conditions(self) -> set[int]:
        """The coordinates along which it may jump."""
        conditions = (k.ufl_operands[0] for k in self._nodes if isinstance(k, classes.Conditional))
        return _axes([node for k in conditions for node in unique_post_traversal(k)])

    def __call__(self, points: Array, functions: Mapping[fd.Function, Array]) -> Array:
        """Return its values, given those of the functions. The last axis counts the points."""
        values: dict[Expr, Any] = {}
        with np.errstate(all="ignore"):
            for node in self._nodes:
                operands = [values[operand] for operand in node.ufl_operands]
                if isinstance(node, classes.SpatialCoordinate):
                    values[node] = points
                elif isinstance(node, fd.Function):
                    values[node] = functions[node]
                elif isinstance(node, fd.Constant):
                    values[node] = np.reshape(node.dat.data_ro, node.ufl_shape)
                elif isinstance(node, classes.MultiIndex):
                    values[node] = tuple(map(int, node))
                elif isinstance(node, classes.Indexed):
                    values[node] = operands[0][operands[1]]
                else:
                    values[node] = _OPERATIONS[type(node)](*operands) if operands else float(node)
        return np.broadcast_to(values[self._nodes[-1]], points.shape[-1])


def _axes(nodes: list[Expr]) -> set[int]:
    indexed = (node.ufl_operands for node in nodes if isinstance(node, classes.Indexed))
    return {
        int(index[0]) for tensor, index in indexed if isinstance(tensor, classes.SpatialCoordinate)
    }
