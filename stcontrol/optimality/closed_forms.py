"""The integrals over cells in closed form, for the most common equations.

closed_forms.c computes what `equations` states, several times as fast, and the tests hold the two
together. It knows one number κ for each component, no convection, and a reaction that is rational
in u alone. Any other problem, and every integral over facets, is left to Firedrake.
"""

from functools import cache
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl import Form

from ..backend import native, petsc_c
from ..backend.numbering import cell_nodes, with_halo
from ..backend.versions import HAS_KNOWN_TABLES
from ..mesh.calculus import joined
from ..mesh.graph import global_numbers
from ..problem.expressions import as_c
from .coefficients import Coefficients
from .unknowns import WIDTH, Array, Unknowns

_MOST_COMPONENTS = 4  # The compiler's time grows with their square.


def closed_forms(k: Coefficients) -> "ClosedForms | None":
    """Return the closed forms of this problem, if it has any."""
    domain, transports = k.domain, [c.transport for c in k.components]
    is_plain = HAS_KNOWN_TABLES and native.has_whole_stars(domain.mesh)
    is_plain &= domain.has_plain_coordinates() and len(transports) <= _MOST_COMPONENTS
    if not (is_plain and all(t.is_uniform and t.velocity is None for t in transports)):
        return None
    inputs = {fd.Function(domain.p1): f"u[{c}]" for c in range(len(transports))}
    results: dict[str, Any] = {}
    reaction = k.whole_reaction(joined([*inputs]))
    for name, table in zip(("value", "slope", "bend"), reaction, strict=True):
        results |= _by_index(f"r->{name}", table)
    code = as_c(results, inputs)
    return code and ClosedForms(k, *code)


def on_facets(form: Form) -> Form:
    """Return what `ClosedForms` leaves out of a form."""
    return Form(form.integrals_by_type("exterior_facet"))


class ClosedForms:
    """Each rank visits its halo's cells too, so no sums are exchanged.

    `reaction` is the C for R, R′ and R″, which reads the `numbers`.
    """

    def __init__(self, k: Coefficients, reaction: str, numbers: list[float]) -> None:
        self._domain, self._numbers = k.domain, np.array(numbers, dtype=float)
        self._degree = k.components[0].dx_reaction.metadata()["quadrature_degree"]
        in_cells = list(k.control.pieces) if k.control.kind.space == k.domain.dg0 else []
        self._fields: list[Any] = [len(in_cells)]
        for i, c in enumerate(k.components):
            chi: tuple[Array | None, float] = None, c.weights
            if not isinstance(c.weights, float):
                chi = with_halo(k.domain.dg0, c.weights.astype(float)), 0.0
            tau = c.drift and np.array(c.drift.dat.data_ro_with_halos[:, -1])
            slot = in_cells.index(i) if i in in_cells else -1
            self._fields += [slot, tau, *chi, c.transport.typical, float(k.sizes[i])]
            if c.has_varying_offset:
                self._fields += [np.array(c.offset.dat.data_ro_with_halos), 0.0]
            else:
                self._fields += [None, c.nodal_offset]
        upwind = sum(1 << i for i, c in enumerate(k.components) if c.drift is not None)
        self._has_gain, slots = bool(in_cells) and k.control.is_local, Unknowns(*range(WIDTH))
        self._library = native.Library(
            Path(__file__).with_suffix(".c"),
            k.domain.comm,
            AXES=k.domain.dimension + 1,
            COMPONENTS=len(k.components),
            STATE=slots.state,
            ADJOINT=slots.adjoint,
            UPWIND=upwind,
            VARYING=sum(1 << i for i, c in enumerate(k.components) if c.has_varying_offset),
            REACTION=reaction,
        )

    def left_sides(self, iterate: fd.Function, z: fd.Function) -> Array:
        """Return those of both equations, at the owned nodes."""
        values = iterate.dat.data_ro_with_halos
        rows, force = np.zeros(values.shape), z.dat.data_ro_with_halos if self._fields[0] else None
        self._library.call("left_sides", self._data(values, self._degree), force, rows)
        return rows[: self._domain.owned].reshape(-1, WIDTH)

    def straying(self, iterate: fd.Function, step: fd.Function, rate: float) -> float:
        """Return the integral over cells by which `System.stays_linear` decides."""
        u = Unknowns.of(iterate.dat.data_ro_with_halos.reshape(-1, WIDTH)).state
        data = self._data(Unknowns(u, step.dat.data_ro_with_halos.ravel()).array(), 2)
        cells, total = len(cell_nodes(self._domain.p1)), np.zeros(1)
        self._library.call("straying", data, cells, rate, total)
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
        gains = gain.dat.data_ro_with_halos if self._has_gain else None
        beyond = global_numbers(domain)[domain.owned :]
        halo = np.searchsorted(petsc_c.other_columns(matrix), beyond).astype(PETSc.IntType)
        with petsc_c.compressed_rows(matrix) as parts:
            numbers, rows = map(float, (weight, *damping)), native.record(*parts[0], *parts[-1])
            self._library.call("derivative", data, gains, *numbers, halo, rows)
        matrix.assemble()

    def _data(self, unknowns: Array, degree: int) -> Any:
        domain = self._domain
        cells, rule = cell_nodes(domain.p1, with_halo=True), _rule(domain.dimension + 1, degree)
        arrays = cells, domain.vertices(), unknowns, rule, self._numbers
        return native.record(len(cells), domain.owned, len(rule), *arrays, *self._fields)


def _by_index(name: str, table: Any) -> dict[str, Any]:
    if not isinstance(table, list):
        return {name: table}
    return {k: v for i, row in enumerate(table) for k, v in _by_index(f"{name}[{i}]", row).items()}


_rule = cache(native.quadrature)
