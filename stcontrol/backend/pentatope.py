"""Teach Firedrake's form compiler the pentatope: its reference cell, three elements, quadrature.

UFL has that cell, though not as a simplex, and FIAT and FInAT lack it. `teach` gives five of their
functions an answer for it. For any other cell they do what they did.
"""

import itertools
import math
from collections.abc import Callable
from functools import cache
from typing import Any, NoReturn

import FIAT
import finat.element_factory
import finat.ufl
import gem
import numpy as np
import scipy.special
import tsfc.fem
import ufl
import ufl.compound_expressions
from finat.finiteelementbase import FiniteElementBase
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from numpy.typing import NDArray

from ..errors import InputError

AXES, CORNERS = 4, 5

# Symmetric rules with positive weights, by their degree. Each row has the total weight of all
# permutations of a point, and that point's barycentric coordinates. A negative weight would turn a
# clipped curvature round, and would let a test at the points pass that fails at one of them.
_NEAR = (6 - math.sqrt(6)) / 30
_ORBITS = {
    1: [(1.0, [0.2] * 5)],
    2: [(1.0, [_NEAR] * 4 + [1 - 4 * _NEAR])],
    4: [
        (0.3332759374210013, [0.24499711118140538] * 4 + [0.020011555274378444]),
        (0.18704778936805722, [0.07796063230680259] * 4 + [0.6881574707727895]),
        (0.4796762732109416, [0.06649559005207009] * 3 + [0.40025661492189485] * 2),
    ],
    5: [
        (0.25181380022887856, [0.08794623450542068] * 4 + [0.6482150619783172]),
        (0.010160879339950123, [0.06722786167803639] * 4 + [0.7310885532878544]),
        (0.10224993906698066, [0.022062146630087758] * 3 + [0.4669067800548684] * 2),
        (0.6357753813641911, [0.29411336339136307] * 3 + [0.05882995491295536] * 2),
    ],
}
# The dimension of the simplices that hold one node each, by an element's family and degree.
_CARRIERS = {
    ("Lagrange", 1): 0,
    ("HDiv Trace", 0): AXES - 1,
    ("Discontinuous Lagrange", 0): AXES,
    ("Real", 0): AXES,
}


def refuse(what: str) -> NoReturn:
    """Raise for something that a mesh of pentatopes does not have."""
    raise InputError(
        f"A mesh for d = 3 has no {what}. It holds only vertices, cells and outer facets, for the "
        "spaces P1 and DG0 and the measures dx and ds. Solution.state_at and .control_over give "
        "Functions on a mesh of Ω, on which all of Firedrake works."
    )


def rule(degree: int) -> NDArray[np.float64]:
    """Return for each node its share of the volume, and its barycentric coordinates."""
    if degree > max(_ORBITS):
        return _conical(degree // 2 + 1)
    rows = []
    for weight, point in _ORBITS[min(k for k in _ORBITS if k >= degree)]:
        points = sorted(set(itertools.permutations(point)))
        rows += [[weight / len(points), *k] for k in points]
    return np.array(rows)


def _conical(count: int) -> NDArray[np.float64]:
    """Return Stroud's product of Gauss–Jacobi rules, with so many nodes along each axis."""
    rows = np.ones((1, 2))
    for power in range(AXES):
        nodes, weights = scipy.special.roots_jacobi(count, power, 0)
        pairs = zip((1 + nodes) / 2, weights / weights.sum(), strict=True)
        rows = np.vstack(
            [
                np.column_stack([w * rows[:, 0], (1 - s) * rows[:, 1:], np.full(len(rows), s)])
                for s, w in pairs
            ]
        )
    return rows


class _Pentatope(FIAT.reference_element.UFCSimplex):  # type: ignore[misc]
    """Numbered as FIAT's simplices are, so that facet i lies opposite vertex i."""

    def __init__(self) -> None:
        parts = [list(itertools.combinations(range(CORNERS), k + 1)) for k in range(CORNERS)]
        topology = {k: dict(enumerate(rows[::-1] if k else rows)) for k, rows in enumerate(parts)}
        vertices = tuple(map(tuple, np.eye(CORNERS)[:, 1:].tolist()))
        super().__init__("pentatope", vertices, topology)

    def construct_subelement(self, dimension: int) -> Any:
        return self if dimension == AXES else super().construct_subelement(dimension)

    def volume(self) -> float:
        return 1 / math.factorial(AXES)

    def compute_reference_normal(self, _dimension: int, facet: int) -> NDArray[np.float64]:
        return -_SLOPES[facet]


_SLOPES = np.vstack([-np.ones(AXES), np.eye(AXES)])  # The gradient of each hat.
_CELL = _Pentatope()


class _Element(FiniteElementBase):  # type: ignore[misc]
    """One node on each simplex of the dimension `carrier`: P1, a constant on each facet, or DG0."""

    cell = complex = _CELL
    value_shape, mapping = (), "affine"

    def __init__(self, carrier: int) -> None:
        self._carrier = carrier

    @property
    def degree(self) -> int:
        return int(self._carrier == 0)

    @property
    def formdegree(self) -> int:
        return self._carrier

    @property
    def index_shape(self) -> tuple[int]:
        return (self.space_dimension(),)

    def space_dimension(self) -> int:
        return len(_CELL.get_topology()[self._carrier])

    def entity_dofs(self) -> dict[int, dict[int, list[int]]]:
        return {
            k: {number: [number] * (k == self._carrier) for number in parts}
            for k, parts in _CELL.get_topology().items()
        }

    @property
    def dual_basis(self) -> tuple[Any, PointSet]:
        """The values at the centres of the carriers."""
        parts = _CELL.get_topology()[self._carrier].values()
        points = PointSet(
            np.array([np.mean(_CELL.get_vertices_of_subcomplex(k), 0) for k in parts])
        )
        node = gem.Index(extent=self.space_dimension())
        return gem.ComponentTensor(gem.Delta(node, *points.indices), (node,)), points

    def basis_evaluation(
        self, order: int, ps: Any, entity: Any = None, coordinate_mapping: Any = None
    ) -> dict[tuple[int, ...], Any]:
        dimension, number = entity or (AXES, 0)
        orders = [k for total in range(order + 1) for k in FIAT.polynomial_set.mis(AXES, total)]
        tables = dict.fromkeys(orders, gem.Zero(self.index_shape))
        if self._carrier == AXES:
            values = gem.Literal(np.ones(1))
        elif self._carrier:
            if dimension != self._carrier or order:
                refuse("values within its cells for a Function on its facets")
            values = gem.Literal(np.eye(CORNERS)[number])
        else:
            points = np.reshape(ps.points, (-1, ps.dimension))
            hats = np.zeros((len(points), CORNERS))
            corners = list(_CELL.get_topology()[dimension][number])
            hats[:, corners] = np.column_stack([1 - points.sum(axis=1), points])
            table = gem.Literal(hats.reshape(*(k.extent for k in ps.indices), CORNERS))
            values = gem.partial_indexed(table, ps.indices)
            tables |= {k: gem.Literal(_SLOPES @ k) for k in orders if sum(k) == 1}
        return tables | {orders[0]: values}

    def point_evaluation(self, *_: Any, **__: Any) -> NoReturn:
        refuse("evaluation at points but by Solution.at_points")


@cache
def teach() -> None:
    """Let forms on pentatopes be compiled. Nothing is changed before the first such mesh."""
    factory, plain = finat.element_factory, finat.ufl.FiniteElement
    factory.ufc_cell = _extended(factory.ufc_cell, lambda k: k == ufl.pentatope, lambda _: _CELL)
    tsfc.fem.make_quadrature = _extended(tsfc.fem.make_quadrature, lambda k: k is _CELL, _rule)
    sizes = ufl.compound_expressions
    sizes.pseudo_determinant_expr = _extended(sizes.pseudo_determinant_expr, _is_facet, _facet_size)
    is_simplex = vars(ufl.Cell)["is_simplex"].fget
    ufl.Cell.is_simplex = property(lambda cell: is_simplex(cell) or cell == ufl.pentatope)
    convert = factory.convert.dispatch(plain)
    factory.convert.register(plain, _extended(convert, lambda k: k.cell == ufl.pentatope, _element))


def _extended(
    function: Callable[..., Any], applies: Callable[[Any], bool], answer: Callable[..., Any]
) -> Callable[..., Any]:
    return lambda first, *more, **keywords: (answer if applies(first) else function)(
        first, *more, **keywords
    )


def _is_facet(edges: Any) -> bool:
    return any(k.ufl_cell() == ufl.pentatope for k in ufl.domain.extract_domains(edges))


def _facet_size(edges: Any) -> Any:
    """Return √det(AᵀA) by Cauchy and Binet's sum of squares.

    UFL expands that determinant, which loses (Δt / h)⁴ of its digits: all of them in SI units.
    """
    rows = [edges[axis, :] for axis in range(edges.ufl_shape[0])]
    minors = map(ufl.as_tensor, map(list, itertools.combinations(rows, edges.ufl_shape[1])))
    return ufl.sqrt(sum(ufl.compound_expressions.determinant_expr(k) ** 2 for k in minors))


def _rule(_cell: Any, degree: int, scheme: str = "default") -> QuadratureRule:
    rows = rule(degree)
    if scheme.lower() in ("kmv", "lump") and degree == 1:
        rows = np.column_stack([np.full(CORNERS, 1 / CORNERS), np.eye(CORNERS)])
    elif scheme != "default":
        refuse(f"rule of quadrature {scheme!r} of degree {degree}")
    return QuadratureRule(PointSet(rows[:, 2:]), rows[:, 0] * _CELL.volume(), ref_el=_CELL)


def _element(element: Any, **_: Any) -> tuple[_Element, set[str]]:
    kind, variant = (element.family(), element.degree()), element.variant()
    if kind not in _CARRIERS or variant not in (None, "spectral", "equispaced"):
        refuse(f"space {kind[0]!r} of degree {kind[1]}" + f" ({variant})" * bool(variant))
    return _Element(_CARRIERS[kind]), set()
