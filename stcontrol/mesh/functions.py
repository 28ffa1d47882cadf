"""Functions from arrays, and users' Functions in spaces with a plain order and point values."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..backend.broken import nodes_of
from ..backend.lean import has_pentatopes
from ..backend.numbering import cell_nodes, is_restricted
from ..backend.versions import attribute
from ..errors import InputError

_ON_FACETS = ("HDiv Trace", "Boundary Quadrature")
# The matrix has a block for each cell, which ILU factorises exactly.
_CELL_BY_CELL = {"ksp_type": "preonly", "pc_type": "bjacobi", "sub_pc_type": "ilu"}


def field(space: fd.FunctionSpace, values: Any, name: str | None = None) -> fd.Function:
    """Return a new Function with these owned values."""
    function = fd.Function(space, name=name)
    own = function.dat.data_wo  # A vector of length one has no axis here.
    own[:] = np.reshape(values, own.shape) if np.ndim(values) else values
    return function


def with_components(space: fd.FunctionSpace, count: int) -> fd.FunctionSpace:
    """Return the vectors of this length in a scalar space, or for one that space itself."""
    if count == 1:
        return space
    vectors = fd.VectorFunctionSpace(space.mesh(), space.ufl_element(), dim=count)
    return nodes.space(vectors) if (nodes := nodes_of(space)) else vectors


def components_of(function: fd.Function) -> list[fd.Function]:
    """Return a copy of each entry of a vector Function, or a scalar one itself."""
    if not function.ufl_shape:
        return [function]
    mesh, element = function.function_space().mesh(), function.ufl_element()
    if element.num_sub_elements != function.ufl_shape[0] or isinstance(function.dat.data_ro, tuple):
        raise InputError(f"field {function.name()!r}: interpolate it into scalar P1 or DG0 first")
    space = fd.FunctionSpace(mesh, element.sub_elements[0])
    columns = plain_copy(function).dat.data_ro.reshape(-1, function.ufl_shape[0]).T
    return [field(space, values, f"{function.name()}[{c}]") for c, values in enumerate(columns)]


def is_lowest_order(function: fd.Function, family: str, degree: int) -> bool:
    """Return whether each component is P1 or DG0, on cells that are not split further."""
    element, mesh = function.ufl_element(), function.function_space().mesh()
    nodes = 1 + degree * attribute(mesh.ufl_cell(), "topological_dimension")
    return bool(
        (element.family(), element.degree()) == (family, degree)
        and element.pullback == ufl.identity_pullback
        and cell_nodes(function).shape[1] == nodes
    )


def plain_copy(function: fd.Function) -> fd.Function:
    """Return a copy in floats that is no component of another, in a space without restriction."""
    space = function.function_space()
    copy = fd.Function(fd.FunctionSpace(space.mesh(), function.ufl_element()), name=function.name())
    if is_restricted(space):
        return copy.interpolate(function)
    copy.dat.data[:] = function.dat.data_ro.reshape(copy.dat.data_ro.shape)
    return copy


def lives_on_facets(function: fd.Function) -> bool:
    """Return whether a Function has no values within the cells."""
    return function.ufl_element().family() in _ON_FACETS


def is_facetwise(function: fd.Function) -> bool:
    """Return whether a Function is constant on each facet, as a wall control is."""
    element = function.ufl_element()
    return bool((element.family(), element.degree()) == ("HDiv Trace", 0))


def as_polynomials(function: fd.Function) -> fd.Function:
    """Return a Function that Firedrake can evaluate at any point. With Hermite's it crashes."""
    element, cell = function.ufl_element(), function.function_space().mesh().ufl_cell()
    if element.family().endswith("Lagrange") or not attribute(cell, "is_simplex"):
        return function
    return _broken(function, element.embedded_superdegree).interpolate(function)


def filled(function: fd.Function) -> fd.Function:
    """Fit a polynomial in each cell to a Function with values at some points or facets alone."""
    element = function.ufl_element()
    if element.family() not in (*_ON_FACETS, "Quadrature"):
        return function
    if has_pentatopes(function.function_space().mesh()):
        raise InputError(
            f"field {function.name()!r} has values on the outer facets alone, and none in the cells"
        )
    rule, degree = {"degree": element.degree()}, element.degree() // 2
    if element.family() == "HDiv Trace":
        rule, degree = {"degree": 2 * element.degree()}, element.degree()
    elif scheme := getattr(element, "quadrature_scheme", lambda: None)():
        rule["scheme"] = scheme
    if lives_on_facets(function):  # Beyond the second degree, the facets leave a bubble free.
        degree = min(max(degree, 1), 2)
    fit = _broken(function, degree)
    space = fit.function_space()
    misfit = fd.inner(fd.TrialFunction(space) - function, fd.TestFunction(space))
    if lives_on_facets(function):
        form = misfit * fd.ds(**rule) + (misfit("+") + misfit("-")) * fd.dS(**rule)
    else:
        form = misfit * fd.dx(**rule)
    fd.solve(fd.lhs(form) == fd.rhs(form), fit, solver_parameters=_CELL_BY_CELL)
    return fit


def _broken(function: fd.Function, degree: int) -> fd.Function:
    """Return a discontinuous Function of the same shape on the same mesh."""
    mesh = function.function_space().mesh()
    if function.ufl_shape:
        return fd.Function(fd.TensorFunctionSpace(mesh, "DG", degree, shape=function.ufl_shape))
    return fd.Function(fd.FunctionSpace(mesh, "DG", degree))
