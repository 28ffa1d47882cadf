"""Look at UFL as a tree. Nothing here recurses, since a user's sum may be very deep."""

import zlib
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from .. import arguments

_HIGHEST_POWER = 7
_MOST_CANCELLATION = 1e3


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


def polynomial(value: Expr, u: Expr) -> NDArray[np.float64] | None:
    """Return the coefficients from the power zero up, if `value` is a polynomial in u alone.

    It counts as none if they would lose three digits to cancellation, as for (u − 300)³.
    """
    found: dict[Expr, Polynomial] = {u: Polynomial([0, 1])}
    for node in unique_post_traversal(value):
        if not any(operand in found for operand in node.ufl_operands):
            continue
        parts: list[Any] = [found.get(k) or arguments.number(k) for k in node.ufl_operands[:2]]
        if isinstance(node, classes.Variable):
            found[node] = parts[0]
        elif not all(isinstance(part, Polynomial | float) for part in parts):
            return None
        elif isinstance(node, classes.Sum):
            found[node] = parts[0] + parts[1]
        elif isinstance(node, classes.Product):
            found[node] = parts[0] * parts[1]
        elif isinstance(node, classes.Division) and isinstance(parts[1], float) and parts[1]:
            found[node] = parts[0] / parts[1]
        elif isinstance(node, classes.Power) and parts[1] in range(_HIGHEST_POWER + 1):
            found[node] = parts[0] ** int(parts[1])
        else:
            return None
        if found[node].degree() > _HIGHEST_POWER:
            return None
    if value in found:
        return np.asarray(found[value].coef) if _has_roots_apart(found[value]) else None
    return np.array([number]) if isinstance(number := arguments.number(value), float) else None


def _has_roots_apart(value: Polynomial) -> bool:
    with np.errstate(all="ignore"):
        if not np.isfinite(value.coef / value.trim().coef[-1]).all():
            return not value.coef.any()
        roots = np.roots(value.coef[::-1])
        roots = roots[roots != 0, None]
        losses = (np.abs(roots) + np.abs(roots.T)) / np.abs(roots - roots.T)
    np.fill_diagonal(losses, 1)
    return bool(np.all(losses.prod(axis=1) < _MOST_CANCELLATION))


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
