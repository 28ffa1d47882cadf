"""The mean of an expression on each simplex, by the rule that the forms have for data."""

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..mesh.arrays.simplices import Array
from ..mesh.pointwise import Formula
from ..problem.expressions import is_cellwise
from .pieces import AT_ONCE, at_points, batches, rule
from .replacement import Integrator
from .supports import Classes, Supports

# Firedrake's rules of degree 1, 2 and 5 are symmetric on tetrahedra. The others depend on the
# order of a cell's vertices, and so would make results depend on the number of MPI ranks.
DEGREE = 5
_ON_PENTATOPES = 4  # That is symmetric too, exact for a cubic reaction, and has 20 nodes for 30.


def degree_for(corners: int) -> int:
    """Return the degree of the rule for data, on simplices with so many corners."""
    return _ON_PENTATOPES if corners == 5 else DEGREE


def averages(
    integrator: Integrator,
    name: str,
    value: Expr,
    on: Supports,
    within: Expr | None = None,
    classes: Classes | None = None,
) -> Array:
    """Return the mean `within` a region: on each simplex, or on the first of some `classes`."""
    formula = Formula(value)
    if formula.functions or not (formula.is_pointwise and on.domain.is_straight()):
        values = assembled_means(integrator.replaced(name, value, on, within), on)
        return values if classes is None else values[classes.first]
    first, rows = classes or on.alike(is_steady=on.domain.dimension not in formula.axes)
    values, is_open = np.empty(len(first)), np.ones(len(first), dtype=bool)
    if fine := integrator.found(name, value, on, within):
        values[rows[fine.chosen]], is_open[rows[fine.chosen]] = fine.means(), False
    count, columns = on.corners.shape[1], np.ascontiguousarray(on.points.T)
    shares, weights = rule(count, False, degree_for(count))
    for own in batches(np.flatnonzero(is_open), AT_ONCE):
        corners = on.corners[first[own]]
        points = {k: at_points(columns[k].take(corners), weights[:, :-1]) for k in formula.axes}
        (found,) = formula.at(formula.results, points, {})
        found = np.broadcast_to(found, (len(own), len(shares)))
        with np.errstate(all="ignore"):  # A constant stays what it is, to the last bit.
            values[own] = found[:, 0] + (found - found[:, :1]) @ shares
    return values if classes else values[rows]


def assembled_means(value: Expr, on: Supports, degree: int | None = None) -> Array:
    """Return the means by a kernel."""
    mesh, degree = on.domain.mesh, degree or degree_for(on.corners.shape[1])
    if isinstance(value, fd.Function) and value.function_space() == on.space:
        return np.array(value.dat.data_ro[on.nodes])
    if on.face is None:
        centres = fd.Function(on.space).interpolate(value)
        if is_cellwise(value) or degree == 1:
            return np.array(centres.dat.data_ro)
        form = (value - centres) * fd.TestFunction(on.space) * fd.dx(domain=mesh, degree=degree)
        return np.asarray(centres.dat.data_ro + fd.assemble(form).dat.data_ro / on.measures)
    is_chosen, v = on.function(slice(None), 1.0) > 0, fd.TestFunction(on.space)
    sums, areas = (
        fd.assemble(ufl.conditional(is_chosen, k * v, 0) * fd.ds(domain=mesh, degree=degree))
        for k in (value + fd.Constant(0), fd.Constant(1))
    )
    return np.asarray(sums.dat.data_ro[on.nodes] / areas.dat.data_ro[on.nodes])
