"""The fast path: the most common integrals by closed_forms.c and by `wall_forms`.

`ClosedForms` says in UFL what that file computes. Of a form, it takes only the integrals that equal
one of these, and Firedrake assembles all others. So a term that it does not know is never left out.
The reaction, the laws and their derivatives are not repeated here: their C is generated from UFL.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl import Form
from ufl.core.expr import Expr

from ..backend import native, petsc_c
from ..backend.numbering import cell_nodes, with_halo
from ..backend.versions import HAS_KNOWN_TABLES
from ..mesh.calculus import apart, joined
from ..mesh.parallel.graph import global_numbers
from ..mesh.pointwise import Formula
from ..problem.expressions import is_dg0
from . import lanes
from .closed_laws import ClosedLaws, density
from .coefficients import Coefficients
from .controls import forms
from .equations import dot, kept, reaction_curvature
from .unknowns import WIDTH, Array, Unknowns
from .wall_forms import WallForms

_MOST_COMPONENTS = 4  # The compiler's time grows with their square.


def closed_forms(k: Coefficients) -> "ClosedForms | None":
    """Return the closed forms for this mesh and this reaction, if there are any."""
    domain = k.domain
    count = len(k.components)
    if not (HAS_KNOWN_TABLES and native.has_whole_stars(domain.mesh)):
        return None
    if not domain.has_plain_coordinates() or count > _MOST_COMPONENTS:
        return None
    u, p, chi = ([fd.Function(domain.p1) for _ in range(count)] for _ in range(3))
    damping = fd.Constant((0.0, 0.0, *k.sizes))
    reaction = k.whole_reaction(joined(u))
    tables = {
        "r->value": reaction.values,
        "r->jacobian": reaction.jacobian,
        "r->curvature": reaction_curvature(reaction, p, chi, damping),
    }
    results = dict(pair for name, table in tables.items() for pair in _entries(name, table))
    given = (*_entries("at->u", u), *_entries("at->p", p), *_entries("at->chi", chi))

    def coded(values: dict[str, Expr]) -> Code | None:
        formula = Formula(*map(ufl.as_ufl, values.values()))
        inputs, width = {function: name for name, function in given}, 0
        cellwise = [f for f in formula.functions if is_dg0(f.ufl_element())]
        for function in cellwise:
            inputs[function] = f"AT(at->cell[{width} + {{}}])"
            width += math.prod(function.ufl_shape)
        text = formula.as_c(list(values), inputs, "AT(at->x[{}])")
        return None if text is None else Code(formula, text, cellwise)

    laws = ClosedLaws(k, joined(u), lambda law: bool(coded(dict(_entries("law", apart(law))))))
    code = coded(results | dict(laws.results()))
    return None if code is None else ClosedForms(k, code, laws, damping)


class Code(NamedTuple):
    """The C `text` of a formula, which reads these `cellwise` Functions."""

    formula: Formula
    text: str
    cellwise: list[fd.Function]


class Switches(NamedTuple):
    """Which terms of one component the C computes, beside the reaction and `ClosedLaws`."""

    capacity: bool = False
    diffusion: bool = False
    observation: bool = False
    control: bool = False
    start: bool = False


class Share(NamedTuple):
    """The `switches` of each component for one form, its terms on `walls`, and the `rest` of it."""

    rest: Form
    switches: list[Switches]
    walls: WallForms


class ClosedForms:
    """Each rank visits its halo's cells too, so no sums are exchanged.

    The `code` gives R, R′, the `laws` and the curvature, which reads the `damping`.
    """

    def __init__(self, k: Coefficients, code: Code, laws: ClosedLaws, damping: fd.Constant) -> None:
        self._k = k
        self._formula = formula = code.formula
        self._laws = laws
        self._damping = damping
        has_varying_offset = any(c.has_varying_offset for c in k.components)
        self._is_uniform = not (formula.axes or code.cellwise or has_varying_offset)
        arrays = [(f.dat.data_ro_with_halos, math.prod(f.ufl_shape)) for f in code.cellwise]
        self._cellwise = (
            np.hstack([a.reshape(-1, width) for a, width in arrays]) if arrays else None
        )
        self._observed = [
            None if isinstance(flags, float) else with_halo(k.domain.dg0, flags.astype(float))
            for flags in (c.is_observed for c in k.components)
        ]
        slots = Unknowns(*range(WIDTH))
        self._library = lanes.library(
            Path(__file__).with_suffix(".c"),
            k.domain,
            k.components[0].dx_reaction.metadata()["quadrature_degree"],
            LOW_RULE=lanes.nodes(k.domain.dimension + 1, 2),
            COMPONENTS=len(k.components),
            STATE=slots.state,
            ADJOINT=slots.adjoint,
            UPWIND=sum(1 << i for i, c in enumerate(k.components) if c.drift is not None),
            VARYING=sum(1 << i for i, c in enumerate(k.components) if c.has_varying_offset),
            AXES_READ=sum(1 << axis for axis in formula.axes),
            LAWS=laws.kinds,
            ON_CELLS=sum(width for _, width in arrays),
            POINTWISE=code.text,
        )

    def share_of_the_residual(
        self, form: Form, at: Unknowns, z: Expr, test: Unknowns
    ) -> Share | None:
        """Return what `left_sides` takes of both equations, unless they lack what it must take."""
        k, (u, p), (v, q) = self._k, at, test
        rates = zip(k.each(v), k.reaction(u).values, strict=True)
        needed = [rate * c.tested(v_c) * c.dx_reaction for (c, v_c), rate in rates]
        forces = [-1 * (z_c * v_c) for z_c, v_c in self._controlled(z, v)]
        needed += [*self._linear(u, q, p), *self._laws.of_the_state(u, v)]
        return self._share(
            form, needed, (u, v, q, p), forces, -forms.force(k.control.operator, u, z, v)
        )

    def share_of_the_derivative(
        self, form: Form, at: Unknowns, slope: Expr, trial: Unknowns, test: Unknowns, damping: Expr
    ) -> Share | None:
        """Return what `add_derivative` takes of Newton's matrix, likewise."""
        k, (u, p), (du, dp), (v, q) = self._k, at, trial, test
        tested = [c.tested(p_c) for c, p_c in k.each(p)]
        chi = [0 if c.part.target is None else c.observed for c in k.components]
        if k.problem.reaction is None:  # Then no χ changes the curvature.
            chi = list(map(k.objective.convexity, range(len(chi))))
        rows = zip(k.each(q), reaction_curvature(k.reaction(u), tested, chi, damping), strict=True)
        needed = [-(dot(row, apart(du)) * q_c * c.dx_reaction) for (c, q_c), row in rows]
        needed += [*self._linear(u, du, v), *self._linear(u, q, dp)]
        needed += self._laws.curvature(u, kept(p, damping), du, q)
        blocks = [s * dp_c * v_c for s, dp_c, v_c in self._controlled(slope, dp, v)]
        return self._share(
            form, needed, (du, v, q, dp), blocks, forms.block(k.control.operator, u, slope, dp, v)
        )

    def left_sides(self, share: Share, iterate: fd.Function, z: Array) -> Array:
        """Return its share of both equations, at the owned nodes."""
        values, nodal = iterate.dat.data_ro_with_halos, self._on_cells(share, z)

        def sums(most: int | None = None) -> Array:
            rows = np.zeros(values.shape)
            self._library.call("left_sides", self._data(values, share, nodal, most), rows)
            return rows

        # As at a cold start. If the reaction then rests in one cell, it does so in all.
        may_rest = self._is_uniform and not values.any() and (nodal is None or not nodal.any())
        rows = np.zeros(values.shape) if may_rest and not sums(1).any() else sums()
        rows = rows[: self._k.domain.owned].reshape(-1, WIDTH)
        share.walls.add_left_sides(rows, values, z)
        return rows

    def add_derivative(
        self,
        share: Share,
        matrix: PETSc.Mat,
        iterate: fd.Function,
        slope: Array,
        weight: float,
        damping: fd.Constant,
    ) -> None:
        """Add its share to a BAIJ matrix whose pattern is the `vertex_graph`."""
        domain = self._k.domain
        self._damping.assign(damping.values())
        data = self._data(iterate.dat.data_ro_with_halos, share, self._on_cells(share, slope))
        beyond = global_numbers(domain)[domain.owned :]
        halo = np.searchsorted(petsc_c.other_columns(matrix), beyond).astype(PETSc.IntType)
        with petsc_c.compressed_rows(matrix) as parts:
            rows = native.record(*parts[0], *parts[-1])
            self._library.call(
                "derivative", data, float(weight), 1.0 - damping.values()[0], halo, rows
            )
        share.walls.add_derivative(matrix, slope, weight)
        matrix.assemble()

    def nonlinearity(self, iterate: fd.Function, step: fd.Function, rate: float) -> float:
        """Return the integral over cells by which `Nonlinearity` judges a step."""
        domain = self._k.domain
        u = Unknowns.of(iterate.dat.data_ro_with_halos.reshape(-1, WIDTH)).state
        data = self._data(Unknowns(u, step.dat.data_ro_with_halos.ravel()).array())
        total = np.zeros(1)
        self._library.call("nonlinearity", data, len(cell_nodes(domain.p1)), rate, total)
        return float(domain.comm.allreduce(total[0]))

    def _on_cells(self, share: Share, values: Array) -> Array | None:
        """Return z or its slope with that of the halo, if the C takes a control."""
        if not any(own.control for own in share.switches):
            return None
        operator = self._k.control.operator
        return np.asarray(operator.functions(operator.field(values))[0].dat.data_ro_with_halos)

    def _linear(self, u: Expr, du: Expr, v: Expr) -> list[Form]:
        rows = zip(self._k.each(v), self._k.reaction(u).jacobian, strict=True)
        own = [dot(row, apart(du)) * c.tested(v_c) * c.dx_reaction for (c, v_c), row in rows]
        return own + self._laws.linearised(u, du, v)

    def _controlled(self, on_pieces: Expr, *fields: Expr) -> Iterator[tuple[Expr, ...]]:
        """Yield for each controlled component the first control's entry, and the tested fields."""
        for i, entry in zip(self._k.problem.controlled, apart(on_pieces), strict=False):
            yield entry, *(self._k.components[i].tested(apart(k)[i]) for k in fields)

    def _share(
        self,
        form: Form,
        needed: list[Form],
        arguments: Sequence[Expr],
        controls: list[Expr],
        of_the_control: Form,
    ) -> Share | None:
        """Take the integrals that the C knows out of a form, each term whole or not at all.

        The `arguments` are u, v, q and p, or their changes. `controls` are taken at the centres,
        and `of_the_control` is the operator's own form for that term.
        """
        k = self._k
        left = Counter(form.integrals())

        def take(*terms: Form) -> bool:
            wanted = Counter(integral for known in terms for integral in known.integrals())
            if is_there := bool(wanted) and wanted <= left:
                left.subtract(wanted)
            return is_there

        by_component = dict(zip(k.problem.controlled, controls, strict=True))
        switches = []
        for i, (c, u, v, q, p) in enumerate(k.each(*arguments)):
            pairs = (u, v), (q, p)
            has_capacity, has_diffusion = (
                c.transport.is_number(name)
                and take(*(density(c, name, getattr(c.transport, name), *k) * c.dx for k in pairs))
                for name in ("capacity", "diffusion")
            )
            has_control = i in by_component and take(by_component[i] * c.dx(degree=1))
            has_observation = take(-(c.observed * u * q * c.dx))
            jumps = (c.on_face("start", c.transport.capacity * a * b, c.ds) for a, b in pairs)
            has_start = c.transport.is_number("capacity") and take(*jumps)
            switches.append(
                Switches(has_capacity, has_diffusion, has_observation, has_control, has_start)
            )
        walls = WallForms(k, take, arguments, of_the_control)
        return Share(Form(list(left.elements())), switches, walls) if take(*needed) else None

    def _data(
        self,
        unknowns: Array,
        share: Share | None = None,
        control: Any = None,
        most: int | None = None,
    ) -> Any:
        """Return the struct `Data` for at `most` so many cells. `control` has z or its slope."""
        k, domain = self._k, self._k.domain
        switches = share.switches if share else [Switches()] * len(k.components)
        fields: list[Any] = [control, len(k.problem.controlled), float(domain.ends[0])]
        for i, (c, own) in enumerate(zip(k.components, switches, strict=True)):
            fields.append(k.problem.controlled.index(i) if own.control else -1)
            fields.append(None if c.drift is None else c.drift.dat.data_ro_with_halos)
            fields += [self._observed[i], float(c.part.target is not None), float(own.observation)]
            capacity = float(k.capacities[i])
            fields += [own.start * capacity, own.capacity * capacity]
            fields += [own.diffusion * c.transport.typical, float(k.sizes[i]), float(k.forces[i])]
            if c.has_varying_offset:
                fields += [c.offset.dat.data_ro_with_halos, 0.0]
            else:
                fields += [None, c.nodal_offset]
        cells = cell_nodes(domain.p1, with_halo=True)[:most]
        arrays = cells, domain.vertices(), unknowns, self._formula.numbers(), self._cellwise
        return native.record(len(cells), domain.owned, *arrays, *fields)


def _entries(name: str, table: Any) -> Iterator[tuple[str, Any]]:
    """Yield each entry of nested lists, with its name in C."""
    if not isinstance(table, list):
        yield f"AT({name})", table
        return
    for i, row in enumerate(table):
        yield from _entries(f"{name}[{i}]", row)
