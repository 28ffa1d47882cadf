"""The state equation of the scheme "causal" as one form on the unbroken mesh, for pyadjoint.

Its unknown is a pair of P1 fields: one for the even slabs, and one for the odd. Each level borders
one slab of each kind, so a cell sees the state before its slab in the other field. The stored heat
is stated here apart from the solver's arrays, in order to check those.
"""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from ufl import Form
from ufl.core.expr import Expr

from ..backend.numbering import cell_nodes
from ..backend.taping import replayed
from ..mesh.broken import BEFORE, Broken
from ..mesh.calculus import apart, joined
from ..mesh.functions import field, with_components
from ..newton.sweeping import sweep
from ..optimality.coefficients import Coefficients
from ..optimality.lumping import at
from ..optimality.measured import Flags
from ..optimality.stored_heat import feet, jump_factors, mean_capacities
from ..optimality.sweep import Slabs
from ..optimality.system import state_load
from ..optimality.unknowns import Array


class Pair:
    """The `unknown`, in `space`. u is `pinned` to these `values` at the solver's nodes.

    UFL has no integral of c(u) that is exact for a narrow peak. So the form takes the enthalpy of a
    known state, plus what the difference from that state adds. Its first two derivatives are exact
    there. `follow` makes that known state the one that a sweep finds for the control.
    """

    def __init__(self, k: Coefficients, pinned: Flags, values: Array) -> None:
        domain, heat = k.domain, k.stored_heat
        assert isinstance(domain, Broken) and heat is not None
        self._k, self._domain, self._heat, self._count = k, domain, heat, len(k.sizes)
        self._slabs = Slabs(k, pinned, values, state_load(k))
        self.space = with_components(domain.unbroken.p1, 2 * self._count)
        self.unknown, self.values = (field(self.space, self.as_pair(values)) for _ in range(2))
        # So is the half of the pair that has no slab, on the first and the last level.
        self.pinned: Flags = np.ones((domain.unbroken.owned, 2, self._count), dtype=bool)
        self.pinned[self._places] = pinned.reshape(-1, self._count)
        self._odd = field(domain.dg0, domain.slab % 2)
        self._known: list[tuple[fd.Function, Callable[[Array], Array]]] = []
        self._stored_heat = self._stated()

    def as_pair(self, nodal: Array) -> Array:
        """Return the values of the pair, given those at the solver's nodes."""
        rows = nodal.reshape(-1, self._count)
        pair = np.stack([self._domain.on_side(rows, BEFORE)] * 2, axis=1)
        pair[self._places] = rows
        return pair

    def at_nodes(self, pair: fd.Function) -> Array:
        """Do the reverse."""
        return np.array(pair.dat.data_ro.reshape(-1, 2, self._count)[self._places].ravel())

    def restated(self, form: Form, u: fd.Function) -> Form:
        """Return a form of the solver's u and test function with the pair's in their place."""
        tests = {v: self._own(fd.TestFunction(self.space)) for v in form.arguments()}
        new = ufl.replace(form, {u: self._own(self.unknown)} | tests)
        return new + self._stored_heat if tests else new

    def follow(self, z: list[fd.Function], place: Callable[[fd.Function], fd.Function]) -> None:
        """Sweep for this control, and write the known state into each Function's `place`."""
        for own, given in zip(self._k.control.operator.functions(self._slabs.z), z, strict=True):
            own.dat.data_wo[:] = given.dat.data_ro
        u, time = sweep(self._slabs)
        if time < self._slabs.levels[-1]:
            raise fd.ConvergenceError("The sweep finds no state.")
        for function, values in [(self.unknown, self.as_pair), *self._known]:
            place(function).dat.data_wo.reshape(-1)[:] = values(u).ravel()

    def tape(self, z: list[fd.Function]) -> None:
        """Let each replay `follow` the control, before it solves the form."""
        functions = [self.unknown, *(function for function, _ in self._known)]
        records = {k: replayed(k) for k in functions}
        _Before(z, functions, lambda given: self.follow(given, lambda k: records[k]()))

    @property
    def _places(self) -> tuple[Any, Any]:
        owned = slice(self._domain.owned)
        return self._domain.vertex[owned], self._domain.layer[owned] // 2 % 2

    def _own(self, pair: Expr, odd: Expr | None = None) -> Expr:
        """Return the field of the cell's own slab, or of a slab that is `odd`."""
        odd, count = self._odd if odd is None else odd, self._count
        return joined([(1 - odd) * pair[c] + odd * pair[count + c] for c in range(count)])

    def _stated(self) -> Form:
        """Return m E(u⁻, a) v_a + m E(a, b) (v_a + v_b) / 2, as integrals over the cells."""
        k, domain, cells = self._k, self._domain, cell_nodes(self._domain.p1)
        u, v = self._own(self.unknown), apart(self._own(fd.TestFunction(self.space)))
        first, initial = field(domain.dg0, domain.slab == 0), field(k.space, self._heat.initial)
        earlier = zip(apart(self._own(self.unknown, 1 - self._odd)), apart(initial), strict=True)
        before = joined([(1 - first) * a + first * b for a, b in earlier])
        points = domain.space((domain.dimension + 1,), is_cellwise=True)
        ways: list[Any] = []
        for corner in feet(domain):
            a, foot = (
                cells[np.arange(len(cells)), corner],
                field(points, domain.corner_points(corner)),
            )
            start = np.where(domain.slab > 0, domain.sides[domain.vertex[a], BEFORE], -1 - a)
            tested = [field(domain.dg0, jump_factors(domain)[a]) * at(own, foot) for own in v]
            ways.append((at(k.whole(before), foot), at(k.whole(u), foot), (start, a), tested))
        if domain.edges is not None:
            ends, tested = domain.edge_ends, []
            for c, own in zip(k.components, v, strict=True):
                shares = ((0.5 + sign * c.leaning) / domain.cell_steps for sign in (-1, 1))
                tested.append(
                    sum(
                        field(domain.dg0, a) * at(own, b) for a, b in zip(shares, ends, strict=True)
                    )
                )
            ways.append((*(at(k.whole(u), end) for end in ends), domain.edges.T, tested))
        densities = (
            self._enthalpy(c, start, end, np.column_stack(nodes)) * tested[c]
            for start, end, nodes, tested in ways
            for c in range(self._count)
        )
        return sum(densities) * k.components[0].dx(degree=1)

    def _enthalpy(self, c: int, start: Expr, end: Expr, nodes: Any) -> Expr:
        """Return E on a way between these `nodes`. The node −1 − a stands for u₀ at a."""
        component, domain, count = self._k.components[c], self._domain, self._count
        start, end = apart(start), apart(end)
        if (law := self._heat.laws.get(c)) is None:
            return field(domain.dg0, mean_capacities(component)) * (end[c] - start[c])
        others = law.others
        width = 2 * count + 1 + len(others) + len(others) ** 2
        known = fd.Function(with_components(domain.dg0, width))

        def whole(u: Array) -> Array:
            function = field(self._k.space, self._k.nodal_offset + u)
            return np.reshape(function.dat.data_ro_with_halos, (-1, count))

        def values(u: Array) -> Array:
            ends = np.vstack([whole(u), whole(self._heat.initial)[::-1]])[nodes]
            return np.hstack([ends.reshape(len(ends), 2 * count), law.integrals(ends, law.kinds).T])

        self._known.append((known, values))
        table = list(known)
        old_start, old_end, (value, *slopes) = (
            table[:count],
            table[count : 2 * count],
            table[2 * count :],
        )
        means = [(a + b) / 2 for a, b in zip(start, end, strict=True)]
        moves = [means[b] - (old_start[b] + old_end[b]) / 2 for b in others]
        moves += [a * b / 2 for a in moves for b in moves]

        def gained(old: Expr, new: Expr) -> Expr:
            middle = joined([*means[:c], (old + new) / 2, *means[c + 1 :]])
            return component.varying(middle).capacity * (new - old)

        value += sum(a * b for a, b in zip(slopes, moves, strict=True))
        return value + gained(old_end[c], end[c]) - gained(old_start[c], start[c])


class _Before(pyadjoint.Block):  # type: ignore[misc]
    """Tapes that some `work` is done with the `control`. It has no result, and so no derivative."""

    def __init__(
        self, control: list[fd.Function], written: list[fd.Function], work: Callable[[Any], None]
    ) -> None:
        super().__init__()
        self._work, self._count = work, len(control)
        for function in (*control, *written):
            self.add_dependency(function)
        pyadjoint.get_working_tape().add_block(self)

    def recompute(self, *_: Any, **__: Any) -> None:
        self._work([k.saved_output for k in self.get_dependencies()[: self._count]])
