"""The values of an expression at the owned vertices of a Domain. Where it jumps, its mean."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from .arrays.simplices import Array
from .functions import with_components
from .pointwise import Formula

# Each takes a pass over the cells. With more, a kernel is faster.
_MOST_MATERIALS = 16


def evaluator(domain: Any, value: Expr) -> Callable[[], Array]:
    """Return a function that follows the present values of the P1 Functions in it."""
    shape = domain.owned, *value.ufl_shape
    formula = Formula(*(value[index] for index in np.ndindex(value.ufl_shape)))
    own = [k for k in formula.functions if _lies_in(domain, k, is_cellwise=False)]
    nodal = [k for k in formula.functions if _lies_in(domain.unbroken, k, is_cellwise=False)]
    nodal = list(dict.fromkeys(own + nodal))
    cellwise = [k for k in formula.functions if _lies_in(domain, k, is_cellwise=True)]
    is_known = formula.is_pointwise and len(nodal) + len(cellwise) == len(formula.functions)
    if not (materials := is_known and _materials(domain, cellwise)):
        return _by_assembly(domain, value)

    def by_formula() -> Array:
        sums = np.zeros((domain.owned, int(np.prod(value.ufl_shape))))
        for where, shares, given in materials:
            for k in nodal:
                rows = k.dat.data_ro.reshape(-1, *k.ufl_shape)
                rows = rows if k in own else domain.at_nodes(rows)
                given = given | {k: np.moveaxis(rows[where], 0, -1)}
            with np.errstate(all="ignore"):
                sums[where] += (shares * formula(domain.owned_vertices()[where].T, given)).T
        return sums.reshape(shape)

    return by_formula


def _lies_in(domain: Any, function: fd.Function, *, is_cellwise: bool) -> bool:
    shape, scalar = function.ufl_shape, domain.dg0 if is_cellwise else domain.p1
    spaces = [domain.space(shape, is_cellwise=is_cellwise)]
    spaces += [with_components(scalar, *shape)] if len(shape) == 1 else []
    return function.function_space() in spaces


def _materials(domain: Any, functions: list[fd.Function]) -> list[tuple[Any, Any, Any]] | None:
    """Group the cells by the values of these DG0 Functions, if they take few.

    A group has its vertices, its share of their cells, and the value of each Function.
    """
    if not functions:
        return [(slice(None), 1.0, {})]
    if not domain.is_straight():
        return None
    tables = {k: k.dat.data_ro.reshape(-1, int(np.prod(k.ufl_shape))) for k in functions}
    is_left, found = np.ones(len(domain.cell_volumes()), dtype=bool), list[Any]()
    while firsts := domain.comm.allreduce(
        [[k[i] for k in tables.values()] for i in np.flatnonzero(is_left)[:1]]
    ):
        if len(found) == _MOST_MATERIALS:
            return None
        given = dict(zip(tables, firsts[0], strict=True))
        is_inside = np.all([np.all(tables[k] == row, axis=1) for k, row in given.items()], axis=0)
        is_left &= ~is_inside
        shares = domain.cell_load(is_inside * 1.0) / domain.cell_load(1.0)
        values = {k: row.reshape(*k.ufl_shape, 1) for k, row in given.items()}
        found.append((where := np.flatnonzero(shares), shares[where], values))
    return found


def _by_assembly(domain: Any, value: Expr) -> Callable[[], Array]:
    """Interpolation would take the value of whichever cell comes last."""
    v = fd.TestFunction(domain.space(value.ufl_shape, is_cellwise=False))
    dx = fd.dx(domain=domain.mesh, degree=1, scheme="KMV")
    form = fd.inner(value + fd.Constant(np.zeros(value.ufl_shape)), v) * dx
    masses = domain.cell_load(1.0)
    if not domain.is_straight():
        masses = fd.assemble(fd.TestFunction(domain.p1) * dx).dat.data_ro
    shape = domain.owned, *value.ufl_shape
    return lambda: np.asarray((fd.assemble(form).dat.data_ro.reshape(shape).T / masses).T)
