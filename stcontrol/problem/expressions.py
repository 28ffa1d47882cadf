"""Look at UFL as a tree. Nothing here recurses, since a user's sum may be very deep."""

import zlib
from collections.abc import Callable
from operator import is_
from typing import Any, NamedTuple

import firedrake as fd
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from ..mesh.calculus import apart, joined

_FLAT = 20  # From here on tanh is 1 in double precision.


def checksums(value: Expr, leaf: Callable[[Expr], object]) -> dict[Expr, int]:
    """Return a number for each node, operands first. `leaf` says what counts of a terminal."""
    sums: dict[Expr, int] = {}
    for node in unique_post_traversal(value):
        parts = [sums[operand] for operand in node.ufl_operands]
        if isinstance(node, classes.Sum | classes.Product):
            parts.sort()  # UFL sorts them by their values, and by counters.
        elif isinstance(node, classes.MultiIndex):
            parts = [int(i) for i in node if isinstance(i, classes.FixedIndex)]
        kind = "number" if isinstance(node, classes.RealValue) else type(node).__name__
        sums[node] = zlib.crc32(f"{kind} {parts or leaf(node)}".encode())
    return sums


def depth(value: object) -> int:
    """Return how deeply an expression is nested, and 0 for anything else."""
    depths: dict[object, int] = {}
    for node in unique_post_traversal(value) if isinstance(value, Expr) else ():
        depths[node] = 1 + max((depths[operand] for operand in node.ufl_operands), default=0)
    return max(depths.values(), default=0)


def is_cellwise(value: Expr) -> bool:
    """Return whether an expression is made of numbers and of Functions in DG0."""
    terminals = list(traverse_unique_terminals(value))
    functions = (k.ufl_element() for k in terminals if isinstance(k, fd.Function))
    has_geometry = any(isinstance(k, classes.GeometricQuantity) for k in terminals)
    return not has_geometry and all(map(is_dg0, functions))


def is_dg0(element: Any) -> bool:
    """Return whether an element has one value, vector or matrix on each cell."""
    return bool(element.family() == "Discontinuous Lagrange" and element.degree() == 0)


def rebuilt(value: Expr, change: Callable[[Expr, list[Expr]], Expr | None]) -> Expr:
    """Return an expression whose nodes have had their `change`, given their new operands."""
    new: dict[Expr, Expr] = {}
    for node in unique_post_traversal(value):
        operands = [new[operand] for operand in node.ufl_operands]
        if (own := change(node, operands)) is not None:
            new[node] = own
        elif all(map(is_, operands, node.ufl_operands)):
            new[node] = node
        else:
            new[node] = node._ufl_expr_reconstruct_(*operands)
    return new[value]


def plain(value: Expr) -> Expr:
    """Work out the derivatives, and drop the variables.

    Each variable has a label of its own, for which Firedrake would build and keep a new kernel.
    """
    return _without_variables(expand_derivatives(value), set())


def without_own_variables(value: Expr, *given: Expr) -> Expr:
    """Do so for the variables that a user's function has made, beside those that it was given."""
    kept = {k for own in given for k in _variables(own)}
    return (
        value if _variables(value) <= kept else _without_variables(expand_derivatives(value), kept)
    )


def _variables(value: Expr) -> set[Expr]:
    return {k.label() for k in unique_post_traversal(value) if isinstance(k, classes.Variable)}


def _without_variables(value: Expr, kept: set[Expr]) -> Expr:
    def change(node: Expr, operands: list[Expr]) -> Expr | None:
        return (
            operands[0] if isinstance(node, classes.Variable) and node.label() not in kept else None
        )

    return rebuilt(value, change)


class Derivatives(NamedTuple):
    """Scalar functions of u with their derivatives, whose indices follow the function's own."""

    values: list[Expr]
    jacobian: list[list[Expr]]
    hessian: list[list[list[Expr]]]

    @classmethod
    def of(cls, functions: Callable[[Expr], list[Expr]], u: Expr) -> "Derivatives":
        """Differentiate them at u."""
        variables = list(map(ufl.variable, apart(u)))

        def gradient(value: Expr) -> list[Expr]:
            return [expand_derivatives(ufl.diff(value, w)) for w in variables]

        rows = list(map(gradient, values := functions(joined(variables))))
        hessian = [[list(map(plain, gradient(entry))) for entry in row] for row in rows]
        return cls(list(map(plain, values)), [list(map(plain, k)) for k in rows], hessian)


def without_overflow(value: Expr) -> Expr:
    """Clip each tanh of a Function where it is flat. UFL's derivative overflows at 355."""

    def change(node: Expr, operands: list[Expr]) -> Expr | None:
        if isinstance(node, classes.Tanh) and extract_coefficients(node):
            return ufl.tanh(ufl.max_value(ufl.min_value(operands[0], _FLAT), -_FLAT))
        return node if isinstance(node, classes.Variable) else None

    return rebuilt(value, change)


def with_numbers_apart(value: Expr) -> Expr:
    """Move the numbers into one Constant, so that other values of them compile no new kernel."""
    if isinstance(value, classes.RealValue):
        return fd.Constant(value.value())
    shapes, seen, waiting = checksums(value, lambda _: None), set(), [value]
    places: dict[tuple[Expr, int], int] = {}
    while waiting:  # In an order that the numbers do not sway.
        if (node := waiting.pop()) not in seen and not isinstance(node, classes.Variable):
            seen.add(node)
            waiting += sorted(node.ufl_operands, key=shapes.__getitem__)
            for i in _free_numbers(node):
                places[node, i] = len(places)
    if not places:
        return value
    numbers, new = fd.Constant([node.ufl_operands[i].value() for node, i in places]), {}
    for node in shapes:
        new[node] = node
        if node in seen and node.ufl_operands:
            operands = (
                numbers[places[node, i]] if (node, i) in places else new[operand]
                for i, operand in enumerate(node.ufl_operands)
            )
            new[node] = node._ufl_expr_reconstruct_(*operands)
    return new[value]


def _free_numbers(node: Expr) -> list[int]:
    """Return which operands are numbers, but for those that shape a kernel: powers and signs."""
    fixed = 1 if isinstance(node, classes.Power) else None
    return [
        i
        for i, operand in enumerate(node.ufl_operands)
        if isinstance(operand, classes.RealValue)
        and i != fixed
        and not isinstance(node, classes.BesselFunction)
        and not (isinstance(node, classes.Product) and operand == classes.IntValue(-1))
    ]
