"""The integrals over cells in closed form, for the most common equations.

closed_forms.c computes what `equations` states, several times as fast, and the tests hold the two
together. It knows one number κ, no convection, and a reaction that is a polynomial in u alone.
Any other problem, and every integral over facets, is left to Firedrake.
"""

from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl import Form

from ..backend import native, petsc_c
from ..backend.numbering import cell_nodes, with_halo
from ..backend.versions import HAS_KNOWN_TABLES
from ..mesh.domain import Domain, once_per_mesh
from ..mesh.graph import global_numbers
from ..problem.expressions import polynomial
from .cells import CellControl
from .coefficients import Coefficients
from .unknowns import WIDTH, Array, Unknowns


def closed_forms(k: Coefficients) -> "ClosedForms | None":
    """Return the closed forms of this problem, if it has any."""
    domain, u = k.domain, fd.Function(k.domain.p1)
    is_plain = HAS_KNOWN_TABLES and native.has_whole_stars(domain.mesh)
    is_plain &= domain.has_plain_coordinates() and type(k.control) is CellControl
    if not (is_plain and k.transport.is_uniform and k.transport.velocity is None):
        return None
    reaction = [polynomial(term, u) for term in k.reaction(u)]
    if any(term is None for term in reaction):
        return None
    return ClosedForms(k, [term for term in reaction if term is not None])


def on_facets(form: Form) -> Form:
    """Return what `ClosedForms` leaves out of a form."""
    return Form(form.integrals_by_type("exterior_facet"))


class ClosedForms:
    """Each rank visits its halo's cells too, so no sums are exchanged.

    `reaction` has the coefficients of R, R′ and R″, from the power zero up.
    """

    def __init__(self, k: Coefficients, reaction: list[Array]) -> None:
        self._domain, self._kappa = k.domain, k.transport.typical
        self._degree = k.dx_reaction.metadata()["quadrature_degree"]
        terms = 4 if all(len(c) + order <= 4 for order, c in enumerate(reaction)) else 10
        self._reaction = np.array([np.pad(c, (0, terms - len(c)))[::-1] for c in reaction])
        self._observed: tuple[Array | None, float] = None, k.weights
        if not isinstance(k.weights, float):
            self._observed = with_halo(k.domain.dg0, k.weights.astype(float)), 0.0
        self._library = _library(k.domain, terms)

    def left_sides(self, iterate: fd.Function, z: fd.Function) -> Array:
        """Return those of both equations, at the owned vertices."""
        values = iterate.dat.data_ro_with_halos
        rows, data = np.zeros((len(values), WIDTH)), self._data(values, self._degree)
        self._library.call("left_sides", data, z.dat.data_ro_with_halos, rows)
        return rows[: self._domain.owned]

    def straying(self, iterate: fd.Function, step: fd.Function, rate: float) -> float:
        """Return the integral by which `System.stays_linear` decides."""
        u, total = Unknowns.of(iterate.dat.data_ro_with_halos).state, np.zeros(1)
        data = self._data(Unknowns(u, step.dat.data_ro_with_halos).array(), 2)
        self._library.call("straying", data, len(cell_nodes(self._domain.p1)), rate, total)
        return float(self._domain.comm.allreduce(total[0]))

    def add_derivative(
        self,
        matrix: PETSc.Mat,
        iterate: fd.Function,
        gain: fd.Function,
        weight: float,
        damping: tuple[float, float],
    ) -> None:
        """Add to a BAIJ matrix whose pattern is the `vertex_graph`."""
        domain, data = self._domain, self._data(iterate.dat.data_ro_with_halos, self._degree)
        numbers = gain.dat.data_ro_with_halos, *map(float, (weight, *damping))
        halo = np.searchsorted(
            petsc_c.other_columns(matrix), global_numbers(domain)[domain.owned :]
        )
        with petsc_c.compressed_rows(matrix) as parts:
            pattern = halo.astype(PETSc.IntType), native.record(*parts[0], *parts[-1])
            self._library.call("derivative", data, *numbers, *pattern)
        matrix.assemble()

    def _data(self, unknowns: Array, degree: int) -> Any:
        domain = self._domain
        cells, rule = cell_nodes(domain.p1, with_halo=True), _rule(domain, degree)
        sizes = len(cells), domain.owned, len(rule)
        arrays = cells, domain.vertices(), unknowns, rule, self._reaction
        return native.record(*sizes, *arrays, *self._observed, self._kappa)


@once_per_mesh
def _library(domain: Domain, terms: int) -> native.Library:
    state, adjoint = Unknowns(*range(WIDTH))
    path = Path(__file__).with_suffix(".c")
    return native.Library(
        path, domain.comm, AXES=domain.dimension + 1, TERMS=terms, STATE=state, ADJOINT=adjoint
    )


@once_per_mesh
def _rule(domain: Domain, degree: int) -> Array:
    return native.quadrature(domain.dimension + 1, degree)
