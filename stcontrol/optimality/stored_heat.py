"""The term c ∂t u of the scheme "causal": the heat that each vertex stores, and its derivatives.

A vertex has the value u⁻ before a slab, a just after its first level, and b before its last. With
its share m of Ω and the enthalpy E(s, e) = ∫ c du from s to e, the state equation gains

    m E(u⁻, a) v_a                    the jump, where u⁻ = u₀ in the first slab,
    m E(a, b) (v_a + v_b) / 2         along the edge from a to b.

Their sum for v = 1 is m E(u⁻, b), so heat is conserved whatever c is. The adjoint has p for v, and
the derivative of E along q. A fast flow moves a share of v_a to v_b, by its `leaning`. What is
left of ∂t where a mesh moves, or has no such edges, is a form.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from ..backend.numbering import cell_nodes, least_at_nodes, owned_sums, summed, with_halo
from ..mesh.arrays.simplices import Indices
from ..mesh.broken import BEFORE, Broken
from ..mesh.functions import with_components
from ..problem.expressions import is_cellwise
from .capacity_law import CapacityLaw, Rises
from .component import Component
from .controls.penalty import Piecewise
from .unknowns import Array

# A step that would store so many times the heat of its tangent has run into a peak of c.
_TOO_MUCH = 1.5
_NEAR_ENOUGH, _BISECTIONS = 1.05, 40


class Block(NamedTuple):
    """For each pair of `nodes`, 2 × 2 `entries` in the rows and columns of two components."""

    row: int
    column: int
    nodes: Indices
    entries: Array


class Ways(NamedTuple):
    """The jumps and edges of one component, slab after slab. Each goes between two `nodes`.

    Its enthalpy enters their rows by these `shares`. It has one of the `kinds` of a `CapacityLaw`.
    A way from u₀ begins at the node −1.
    """

    nodes: Indices
    shares: Array
    kinds: Indices
    slabs: Indices

    def within(self, slab: int | None) -> "Ways":
        """Return those of one slab, or all."""
        if slab is None:
            return self
        return self.of(
            slice(*np.searchsorted(self.slabs, np.array([slab, slab + 1], self.slabs.dtype)))
        )

    def of(self, rows: Any) -> "Ways":
        """Return those in some rows."""
        return Ways(self.nodes[rows], self.shares[rows], self.kinds[rows], self.slabs[rows])


class StoredHeat:
    """That of all components. u and p have a value for each owned node, without the offsets.

    `initial` is u₀ at the nodes of the first level. A method that takes a `slab` keeps to that.
    """

    def __init__(self, components: Sequence[Component], domain: Broken) -> None:
        self._domain, count = domain, len(components)
        self._space = with_components(domain.p1, count)
        offsets = np.column_stack([np.full(domain.owned, c.nodal_offset) for c in components])
        self.initial = np.column_stack([c.first_values for c in components]).ravel()
        self._offsets, self._initial = self._local(offsets), self._local(self.initial)
        self.laws: dict[int, CapacityLaw] = {}
        self.ways: list[Ways] = []
        for i, c in enumerate(components):
            if "capacity" in c.transport.of_the_state:
                self.laws[i] = CapacityLaw(c, i, count, c.level)
                self.ways.append(_ways(domain, 1.0, self.laws[i].kinds, c.leaning))
            else:
                self.ways.append(_ways(domain, mean_capacities(c), 0, c.leaning))
        self._last: tuple[Array, int | None, list[Rises]] | None = None

    def state_rows(self, u: Array) -> Array:
        """Return its part of the state equation."""
        return np.column_stack(
            [summed(self._domain.p1, nodes, parts) for nodes, parts in self.state_parts(u)]
        ).ravel()

    def state_parts(self, u: Array, slab: int | None = None) -> Iterator[tuple[Indices, Array]]:
        """Yield for each component some nodes, the halo's too, and what their rows gain."""
        for ways, rises in self._rises(u, slab):
            is_used = ways.shares != 0
            yield ways.nodes[is_used, None], (ways.shares * rises.values[:, None])[is_used]

    def adjoint_rows(self, u: Array, p: Array) -> Array:
        """Return its part of the adjoint equation."""
        sums, local = np.zeros(self._offsets.shape), self._local(p)
        for c, (ways, rises) in enumerate(self._rises(u, None)):
            tested = _tested(ways, local[:, c])[:, None] * (ways.nodes >= 0)
            for b, slopes in rises.slopes.items():
                np.add.at(sums[:, b], ways.nodes.ravel(), (tested * slopes).ravel())
        return self._owned(sums)

    def derivative(self, u: Array, slab: int | None = None) -> Iterator[Block]:
        """Yield the derivative of the `state_rows`. Its transpose is that of the others by p."""
        for c, (ways, rises) in enumerate(self._rises(u, slab)):
            for b, slopes in rises.slopes.items():
                yield Block(c, b, ways.nodes, ways.shares[:, :, None] * slopes[..., None, :])

    def curvature(self, u: Array, p: Array) -> Iterator[Block]:
        """Yield the derivative of the `adjoint_rows` by u."""
        u, p = self._local(u), self._local(p)
        for c, law in self.laws.items():
            ways = self.ways[c]
            ends = np.add(*self._ends(ways, u))
            for (a, b), entries in law.curvatures(ends, ways.kinds).items():
                yield Block(a, b, ways.nodes, _tested(ways, p[:, c])[:, None, None] * entries)

    def restrained(self, u: Array, du: Array) -> Array:
        """Cut a step of Newton's method short at each node where it runs into a peak of c.

        The node then stores the heat that the tangent has promised, as if that were the unknown.
        """
        shares, steps = np.ones(len(du)), self._local(du)
        for c, nodes, own in self.shares_of_a_step(u, steps.__getitem__):
            shares[c :: len(self.ways)] = least_at_nodes(self._domain.p1, own, nodes)
        return np.asarray(du * np.minimum(shares, 1))

    def shares_of_a_step(
        self, u: Array, steps: Callable[[Indices], Array], slab: int | None = None
    ) -> Iterator[tuple[int, Indices, Array]]:
        """Yield each component with a law, some nodes, and the shares of their `steps` to keep."""
        local = self._local(u)
        for c, law in self.laws.items():
            ways = self.ways[c].within(slab)
            whole = self._offsets[nodes := ways.nodes[:, 1]] + local[nodes]
            yield c, nodes, _shares_of_the_step(law, whole, steps(nodes)[:, c], ways.kinds)

    def first_state(self, load: Array) -> Array:
        """Return u at the first time, if controls add this load to the first jump."""
        masses = self.first_masses
        return np.asarray(self.initial + load / np.where(masses > 0, masses, 1))

    @property
    def first_masses(self) -> Array:
        """m of the first jump at each owned node, with the capacity unless that is a law."""
        masses = np.ones((self._domain.owned, len(self.ways)))
        for column, ways in zip(masses.T, self.ways, strict=True):
            first = ways.of(ways.nodes[:, 0] < 0)
            column[:] = summed(self._domain.p1, first.nodes[:, 1:], first.shares[:, 1])
        return masses.ravel()

    def _rises(self, u: Array, slab: int | None) -> Iterator[tuple[Ways, Rises]]:
        """The last ones are kept if they took integrals, since a derivative needs them again."""
        every = [ways.within(slab) for ways in self.ways]
        local, found = self._local(u), []
        seen = u if slab is None else local[np.concatenate([k.nodes for k in every])]
        if (
            self._last
            and self._last[1] == slab
            and not self._domain.anywhere(self._last[0] != seen)
        ):
            return zip(every, self._last[2], strict=True)
        for c, ways in enumerate(every):
            signal, offsets = self._ends(ways, local)
            change = np.diff(signal[..., c])[:, 0] + np.diff(offsets[..., c])[:, 0]
            if c not in self.laws:
                found.append(Rises(change, {c: np.array([-1.0, 1.0])}))
                continue
            rises = self.laws[c].rises(ends := signal + offsets, ways.kinds)
            rounded_off = change - np.diff(ends[..., c])[:, 0]
            found.append(rises._replace(values=rises.values + rises.slopes[c][:, 1] * rounded_off))
        self._last = (seen.copy(), slab, found) if self.laws else None
        return zip(every, found, strict=True)

    def _ends(self, ways: Ways, u: Array) -> tuple[Array, Array]:
        """Return u and the offsets at both ends of each way."""
        first = np.flatnonzero(ways.nodes[:, 0] < 0)
        signal, offsets = u[ways.nodes], self._offsets[ways.nodes]
        signal[first, 0] = self._initial[ways.nodes[first, 1]]
        offsets[first, 0] = offsets[first, 1]
        return signal, offsets

    def _local(self, values: Array) -> Array:
        """Return a row for each node, the halo's too."""
        own = values.reshape(-1, *self._space.value_shape)
        if self._domain.comm.size > 1:
            own = with_halo(self._space, own)
        return own.reshape(-1, self._space.block_size)

    def _owned(self, sums: Array) -> Array:
        return owned_sums(self._space, sums.reshape(-1, *self._space.value_shape)).ravel()


def mean_capacities(c: Component) -> float | Array:
    """Return the mean over each owned cell of a capacity that does not depend on u."""
    if is_cellwise(capacity := c.transport.capacity):
        return c.transport.capacities
    integrals = fd.assemble(capacity * fd.TestFunction(c.domain.dg0) * c.dx_data)
    return np.asarray(integrals.dat.data_ro / c.domain.cell_volumes())


def feet(domain: Broken) -> list[Indices | int]:
    """Return the corners through which a cell's capacity enters the jump, if they are its first."""
    if domain.edge_corners is None:
        return list(range(domain.dimension + 2))
    return [domain.edge_corners[:, 0]]


def jump_factors(domain: Broken) -> Array:
    """Return m over the volume of the cells that stand on a node by their `feet`, or else zero."""
    sums = with_halo(domain.p1, summed(domain.p1, _at_the_feet(domain), domain.cell_volumes()))
    return np.asarray(domain.areas / np.where(sums > 0, sums, 1))


def _at_the_feet(domain: Broken) -> Indices:
    """Return the nodes at each owned cell's `feet`."""
    cells = cell_nodes(domain.p1)
    return np.column_stack([cells[np.arange(len(cells)), corner] for corner in feet(domain)])


def _ways(domain: Broken, capacities: Piecewise, kinds: Indices | int, leaning: Piecewise) -> Ways:
    """Join the cells by their foot and their kind."""
    amounts = capacities * domain.cell_volumes()
    nodes, count = _at_the_feet(domain), int(np.max(kinds, initial=0)) + 1
    keys = (nodes.T.astype(np.int64) * count + kinds).ravel()
    if count > 1:
        known, keys = np.unique(keys, return_inverse=True)
    sums = np.bincount(keys, np.tile(amounts, nodes.shape[1]))
    a, own_kinds = np.divmod(known if count > 1 else np.arange(len(sums)), count)
    is_used = (sums > 0) & domain.is_after[a]
    a, own_kinds, sums = a[is_used], own_kinds[is_used], sums[is_used]
    slabs = domain.layer[a] // 2
    before = np.where(slabs > 0, domain.sides[domain.vertex[a], BEFORE], -1)
    parts = [(np.column_stack([before, a]), np.outer(sums * jump_factors(domain)[a], [0, 1]))]
    if domain.edges is not None:
        last = np.empty_like(domain.layer)
        last[domain.edges[:, 0]] = domain.edges[:, 1]
        leaned = np.bincount(keys, amounts * leaning)[is_used]
        shares = np.column_stack([sums / 2 - leaned, sums / 2 + leaned])
        parts.append((np.column_stack([a, last[a]]), shares / np.diff(domain.levels)[slabs, None]))
    pairs, shares = map(np.concatenate, zip(*parts, strict=True))
    own_kinds, slabs = (np.tile(k, len(parts)).astype(nodes.dtype) for k in (own_kinds, slabs))
    ways = Ways(pairs.astype(nodes.dtype), shares, own_kinds, slabs)
    return ways.of(np.argsort(slabs, kind="stable"))


def _tested(ways: Ways, p: Array) -> Array:
    """Return what multiplies the enthalpy of each way in the Lagrangian."""
    return np.asarray(np.einsum("ij,ij->i", ways.shares, p[ways.nodes]))


@np.errstate(all="ignore")
def _shares_of_the_step(law: CapacityLaw, u: Array, du: Array, kinds: Indices) -> Array:
    """Return how much of each change of the law's own component stores about c(u) δu."""

    def stored(rows: Indices, shares: Array) -> Array:
        ends = np.stack([u[rows]] * 2, axis=1)
        ends[:, 1, law.own] += shares * du[rows]
        return np.asarray(law.integrals(ends, kinds[rows])[0] / promised[rows])

    promised = law.capacities(np.stack([u, u], axis=1), kinds)[:, 0] * du
    low, high = np.zeros(len(du)), np.ones(len(du))
    rows = np.flatnonzero(np.abs(du) > 1e-12 * np.abs(u[:, law.own]))
    rows = rows[stored(rows, high[rows]) > _TOO_MUCH]
    for _ in range(_BISECTIONS):
        if not len(rows):
            break
        middle = (low[rows] + high[rows]) / 2
        ratios = stored(rows, middle)
        is_short = ratios < 1
        low[rows[is_short]], high[rows[~is_short]] = middle[is_short], middle[~is_short]
        rows = rows[is_short | (ratios > _NEAR_ENOUGH)]
    return high
