"""A capacity that depends on u, on arrays: the enthalpy of a way, with its two derivatives.

On a way from s to e, in its own component, the enthalpy is E = ∫ c(σ, ō) dσ. ō is the mean of the
other components between the two ends. The law's data are taken at the centre of a cell. So

    ∂E/∂e = c(e, ō),      ∂E/∂s = −c(s, ō),      ∂E/∂ō = ∫ ∂c/∂ō dσ.
"""

from functools import partial
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import GeometricQuantity, Grad, SpatialCoordinate, Zero
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from ..chunks import chunks
from ..mesh.arrays.simplices import Indices
from ..mesh.calculus import joined
from ..mesh.domain import Domain
from ..mesh.pointwise import Formula
from ..problem.expressions import Derivatives, is_dg0, plain
from . import enthalpy
from .component import Component
from .unknowns import Array

_SEARCHED_KINDS = 16  # A law that varies over more kinds of cells is searched in so many.
_SIGNS = np.array([-1.0, 1.0])


class Rises(NamedTuple):
    """The enthalpy of each way, and by component its derivatives at the start and at the end."""

    values: Array
    slopes: dict[int, Array]


class CapacityLaw:
    """That of the component `own`, which the `others` enter too.

    Cells with equal data are of one kind, and `kinds` has that of each owned cell. Methods take the
    `ends` of some ways as ways × 2 × components, with their offsets, and the kind of each.
    """

    def __init__(self, c: Component, own: int, count: int, centre: float) -> None:
        domain, self.own = c.domain, own
        self._state = [fd.Function(domain.p1) for _ in range(count)]
        law = _at_centres(c.varying(joined(self._state)).capacity, self._state, domain)

        def of_the_state(u: Expr) -> list[Expr]:
            return [ufl.replace(law, dict(zip(self._state, u if count > 1 else [u], strict=True)))]

        _, (first,), (second,) = Derivatives.of(of_the_state, joined(self._state))
        self.others = [b for b in range(count) if b != own and not isinstance(first[b], Zero)]
        mixed = [second[a][b] for a in self.others for b in self.others]
        self._integrand = Formula(law, *(first[b] for b in self.others), *mixed)
        self._gradient = Formula(*(first[b] for b in (own, *self.others)))
        self._sort_the_cells(domain)
        self._knots = enthalpy.Knots(centre)

    def rises(self, ends: Array, kinds: Indices) -> Rises:
        """Return E with its first derivatives."""
        found = self.integrals(ends, kinds)
        slopes = {b: np.outer(k, [0.5, 0.5]) for b, k in zip(self.others, found[1:], strict=False)}
        return Rises(found[0], {self.own: self.capacities(ends, kinds) * _SIGNS, **slopes})

    def curvatures(self, ends: Array, kinds: Indices) -> dict[tuple[int, int], Array]:
        """Return the second derivatives of E by two components, as ways × 2 × 2."""
        own, *others = self._at_both_ends(self._gradient, ends, kinds) * _SIGNS
        found = {(self.own, self.own): own[:, :, None] * np.eye(2)}
        for b, slopes in zip(self.others, others, strict=True):
            found[self.own, b] = slopes[:, :, None] * [0.5, 0.5]
            found[b, self.own] = found[self.own, b].transpose(0, 2, 1)
        pairs = [(a, b) for a in self.others for b in self.others]
        if pairs:
            for pair, values in zip(pairs, self.integrals(ends, kinds)[-len(pairs) :], strict=True):
                found[pair] = values[:, None, None] * np.full((2, 2), 0.25)
        return found

    def capacities(self, ends: Array, kinds: Indices) -> Array:
        """Return c at both ends."""
        return np.asarray(self._at_both_ends(self._integrand, ends, kinds)[0])

    def integrals(self, ends: Array, kinds: Indices) -> Array:
        """Return rows with the integrals of c, and of its first and second derivatives by ō."""
        found = [np.empty((1 + len(self.others) + len(self.others) ** 2, 0))]
        for rows in chunks(len(kinds)):
            integrand = partial(self._values, self._integrand, ends[rows].mean(axis=1), kinds[rows])
            own = ends[rows, :, self.own]
            self._knots.cover(own, integrand, _one_of_each(kinds[rows]))
            found.append(enthalpy.integrals(integrand, own[:, 0], own[:, 1], self._knots.values))
        return np.hstack(found)

    def _at_both_ends(self, formula: Formula, ends: Array, kinds: Indices) -> Array:
        ways = np.repeat(np.arange(len(kinds)), 2)
        values = self._values(formula, ends.mean(axis=1), kinds, ends[..., self.own].ravel(), ways)
        return values.reshape(len(values), len(kinds), 2)

    def _values(
        self, formula: Formula, means: Array, kinds: Indices, u: Array, ways: Indices
    ) -> Array:
        given = {self._state[b]: means[ways, b] for b in self.others} | {self._state[self.own]: u}
        given |= {function: table[..., kinds[ways]] for function, table in self._data.items()}
        points = self._centres[:, kinds[ways]] if formula.axes else np.empty((0, len(u)))
        return formula(points, given)

    def _sort_the_cells(self, domain: Domain) -> None:
        centres = domain.centres() - domain.nudge
        data = [k for k in self._integrand.functions if is_dg0(k.ufl_element())]
        tables = [k.dat.data_ro.reshape(len(centres), *k.ufl_shape) for k in data]
        columns = [centres[:, axis] for axis in self._integrand.axes]
        columns += [
            table[(slice(None), *i)] for table in tables for i in np.ndindex(table.shape[1:])
        ]
        self.kinds: Indices = np.zeros(len(centres), dtype=int)
        for column in columns:
            values, numbers = np.unique(column, return_inverse=True)
            self.kinds = np.unique(self.kinds * len(values) + numbers, return_inverse=True)[1]
        cells = np.empty(self.kinds.max(initial=-1) + 1, dtype=int)
        cells[self.kinds] = np.arange(len(centres))
        self._centres = centres[cells].T
        self._data = {k: np.moveaxis(v[cells], 0, -1) for k, v in zip(data, tables, strict=True)}


def _at_centres(law: Expr, state: list[fd.Function], domain: Domain) -> Expr:
    """Return the law with a Function in DG0 for each datum that is no formula of x and t."""
    law, cellwise = plain(law), {}
    for node in unique_post_traversal(law):
        is_function = isinstance(node, fd.Function) and not is_dg0(node.ufl_element())
        is_geometry = isinstance(node, GeometricQuantity) and not isinstance(
            node, SpatialCoordinate
        )
        is_datum = is_function and not any(node is k for k in state)
        if is_datum or is_geometry or isinstance(node, Grad):
            space = domain.space(node.ufl_shape, is_cellwise=True)
            cellwise[node] = fd.Function(space).interpolate(node)
    return ufl.replace(law, cellwise)


def _one_of_each(kinds: Indices) -> Indices:
    """Return the first way of each kind, or of a few kinds from the whole range."""
    firsts = np.unique(kinds, return_index=True)[1]
    return firsts[:: -(-len(firsts) // _SEARCHED_KINDS)]
