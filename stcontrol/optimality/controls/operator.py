"""What a kind of control is: pieces with measures w, and B from their values to the load.

A new kind is a `ControlKind` that users pass, a subclass of `Operator` or of `LocalOperator`, and a
function from the first to the second that is registered with `operator_of`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, singledispatch
from typing import Any, NoReturn

import firedrake as fd
import numpy as np
import scipy.sparse
from mpi4py import MPI
from ufl import Form
from ufl.core.expr import Expr

from ...backend.numbering import summed, with_halo
from ...errors import InputError
from ...integration.supports import Supports
from ...mesh.arrays.simplices import Indices
from ...mesh.domain import Domain
from ...mesh.parallel.graph import global_numbers
from ...mesh.parallel.rows import Sparse, delivered
from ...problem.data import Kind
from ..component import Component
from ..lumping import at_ends, lumped
from ..measured import Flags
from ..mesh_data import MeshData, Region
from ..unknowns import Array
from .grouping import Grouping, grouped
from .penalty import Piecewise, RankOne

_PARTS = 4  # The entries of all cells at once would take several times the memory of their sums.

Shares = Callable[[Any], Array]
"""Gives for some simplices the weight of each of their vertices."""


@singledispatch
def operator_of(control: Any, component: Component) -> "Operator":
    """Return the operator of a problem's `control`, on one component."""
    raise InputError(f"control={control!r}: no operator is registered for its kind")


def typical(values: Any, measures: Array, comm: MPI.Comm) -> float:
    """Return the mean modulus of these values where they count, which is weighted by itself."""
    sums = comm.allreduce(np.array([np.sum(measures * np.abs(values) ** k) for k in (1, 2)]))
    return float(sums[1] / sums[0]) if sums[0] else 0.0


class Operator(ABC):
    """The pieces that this rank owns, for one component.

    Forms see the control as a Function in `space`. `force` is the sum of the moduli of B, less
    what a stiff wall takes straight back. `times` are the ends of the intervals, for a control
    whose result is a table of amplitudes.

    The defaults suit a few pieces that each load many nodes. The first rank owns them all, and
    their block in Newton's matrix is kept as factors.
    """

    domain: Domain
    space: fd.FunctionSpace
    measures: Array
    force: float
    times: Array | None = None
    is_scheduled = True  # Whether it has so few pieces at one time that they may alternate.
    needs_layers = False  # Whether its pieces are columns, which thinning a mesh would break up.

    @abstractmethod
    def load(self, z: Array) -> Array:
        """Return B z, at the owned vertices."""

    @abstractmethod
    def means(self, p: Array) -> Array:
        """Return p̄ = Bᵀp / w, given p at the owned vertices."""

    @abstractmethod
    def form(self, z: Expr, v: Expr) -> Form:
        """Return B z as a form, given the Function that stands for z."""

    @abstractmethod
    def write(self, z: Array, nodal: Array) -> None:
        """Put the Function that stands for z into its owned values, which began as zeros."""

    @abstractmethod
    def centres(self) -> Array:
        """Return a point of each piece, for messages and for seeded random controls."""

    def sample(self, name: str, datum: Any, kind: Kind = "scalar") -> Array:
        """Return a datum of (x, t) on each piece."""
        self._refuse(f"a {name} that varies")

    def bound(self, name: str, datum: Any, is_upper: bool) -> Array:
        """Return a bound that varies, on each piece."""
        return self.sample(name, datum, "bound")

    def show(self, z: Array, nodal: Array) -> None:
        """Put the Function that a user gets into its owned values."""
        self.write(z, nodal)

    def region(self) -> Flags:
        """Return which pieces reach into the control's region."""
        self._refuse("control_region")

    def grouping(self, sparsity: str) -> Grouping:
        """Return the groups that "space" or "time" switches off together."""
        self._refuse(f"sparsity={sparsity!r}")

    def table(self, z: Array) -> Array:
        """Return the values of all pieces on all ranks, with a row for each interval."""
        intervals = 1 if self.times is None else len(self.times) - 1
        return np.reshape(self.domain.comm.bcast(np.array(z)), (intervals, -1))

    def schedule(self, z: Array) -> Array | None:
        """Return on all ranks a row for each span of time, if z may follow the mesh's steps."""
        return None

    def restated(self, control: Any) -> Any:
        """Return the problem's `control` in a form that has these pieces on any mesh."""
        return control

    def carried(self, source: "Operator", z: Array) -> Array:
        """Return the values here of a control that has these on another mesh."""
        return z

    def deviations(self, p: Array, h: Array | None = None) -> list[Array]:
        """Return by how much p̄ would differ at a few points of each piece, of equal weights.

        `h` is the linear cost at the vertices.
        """
        return []

    def shared_out(self, values: Array) -> Array:
        """Spread an amount for each piece over the owned vertices."""
        total = self.domain.comm.allreduce(values.sum())
        return self.domain.cell_load(total / self.domain.volume)

    def block(self, slope: Expr, dp: Expr, v: Expr, gain: Expr = 1) -> Form:
        """Return what is sparse of B (slope / w) Bᵀ δp as a form, with a further gain in B."""
        return Form([])

    def write_slope(self, slope: Array, nodal: Array) -> None:  # noqa: B027
        """Put the slope into the Function that `block` reads."""

    def entries(self, slope: Array) -> tuple[Indices, Array]:
        """Return the vertices of the pieces that have a slope, and their entries of `block`."""
        return np.empty((0, 1), dtype=int), np.empty((0, 1))

    def low_rank(self, slope: Array, rank_one: RankOne | None) -> Sparse | None:
        """Return F on all ranks, if that block has a rest U F Fᵀ Uᵀ. U is the `basis`."""
        each = np.arange(len(slope))
        parts = [Sparse((np.sqrt(slope / self.measures), (each, each)), shape=(len(each),) * 2)]
        if rank_one is not None:
            vector, groups = rank_one
            shape = len(each), len(groups.extents)
            parts.append(Sparse((vector, (each, groups.numbers)), shape=shape))
        return Sparse(self.domain.comm.bcast(scipy.sparse.hstack(parts, format="csr")))

    def basis(self, rank_one: RankOne | None, shares: Shares | None = None) -> Sparse:
        """Return the owned rows of U, or what they would be with other `shares`."""
        return self.matrix

    @cached_property
    def matrix(self) -> Sparse:
        """The owned rows of B."""
        numbers = np.arange(len(self.measures))
        count = self.domain.comm.allreduce(len(numbers))
        return Sparse(np.column_stack([self.load((numbers == k) * 1.0) for k in range(count)]))

    def function(self, values: Any) -> fd.Function:
        """Return a new Function that stands for these values."""
        self.write(values, (function := fd.Function(self.space)).dat.data_wo)
        return function

    def place(self, flags: Any) -> str:
        """Name one of the flagged pieces, on all ranks. It may be none."""
        flags = np.broadcast_to(flags, len(self.measures))
        return self.domain.place(flags, self.centres()) if self.domain.anywhere(flags) else ""

    def _refuse(self, what: str) -> NoReturn:
        raise InputError(f"{what} has no meaning for this kind of control")


class Carried(Operator):
    """Its values are spread over the simplices of a `carrier`, which takes them to the load."""

    carrier: "LocalOperator"

    @abstractmethod
    def spread(self, z: Array) -> Array:
        """Return the value on each owned simplex."""

    @abstractmethod
    def gathered(self, values: Array) -> Array:
        """Return the transpose of that in L²: about the means of these values over the pieces."""


class SpreadOperator(Carried):
    """Each of its pieces reaches many simplices."""

    @abstractmethod
    def loads(self, shares: Shares) -> Sparse:
        """Return the owned rows of B, if the carrier had these shares."""

    def load(self, z: Array) -> Array:
        return self.carrier.load(self.spread(z))

    def means(self, p: Array) -> Array:
        return self.gathered(self.carrier.means(p))

    def form(self, z: Expr, v: Expr) -> Form:
        return self.carrier.form(z, v)

    def write(self, z: Array, nodal: Array) -> None:
        self.carrier.write(self.spread(z), nodal)

    def basis(self, rank_one: RankOne | None, shares: Shares | None = None) -> Sparse:
        return self.matrix if shares is None else self.loads(shares)

    @cached_property
    def matrix(self) -> Sparse:
        return self.loads(self.carrier.shares)


class LocalOperator(Carried):
    """Its pieces are simplices. Each loads only its own `vertices`, so its block is sparse.

    `gain` is the factor of z on each, as far as that does not depend on u. Forms see `gain_field`,
    which is the user's gain times the `scale`. A datum is evaluated with the options `where`.
    A piece is the part of one of the `supports` that lies `within` the control's region. One that
    lies outside keeps its whole measure, and its bounds hold it at zero.
    """

    vertices: Indices
    gain: Piecewise = 1.0
    gain_field: Expr = 1
    scale: Expr = 1
    where: dict[str, Any]
    data: MeshData
    supports: Supports
    within: Region | None = None
    cover: Piecewise = 1.0
    cover_field: Expr = 1
    edges: Indices | None = None
    is_on_wall = False

    @property
    def loaded(self) -> Indices:
        """The nodes that each piece loads: its vertices, or the ends of its edge if lumped."""
        return self.vertices if self.edges is None else self.edges

    def at_points(self, value: Expr) -> list[Expr]:
        """Return an expression at each point of the rule: the centre, or the ends of the edge."""
        return (
            [value] if self.edges is None else at_ends(self.domain, value, on_wall=self.is_on_wall)
        )

    def mean(self, value: Expr) -> Expr:
        """Return the mean of those."""
        return value if self.edges is None else lumped(self.domain, value, on_wall=self.is_on_wall)

    def load(self, z: Array) -> Array:
        return self.load_by(z, 1.0)

    def means(self, p: Array) -> Array:
        return np.asarray(self.at_the_rule(p).mean(axis=1))

    def load_by(self, z: Array, gains: Piecewise) -> Array:
        """Return B z, with a further gain at each point of each piece."""
        parts = (z * self.measures)[:, None] * self.shares(slice(None)) * gains
        return summed(self.domain.p1, self.loaded.reshape(-1, 1), parts.ravel())

    def at_the_rule(self, p: Array) -> Array:
        """Return for each piece what `tested` makes of p at each point. p̄ is their mean."""
        parts = with_halo(self.domain.p1, p)[self.loaded] * self.shares(slice(None))
        return np.asarray(parts.sum(axis=1, keepdims=True) if self.edges is None else 2 * parts)

    @property
    def carrier(self) -> "LocalOperator":  # type: ignore[override]
        """Itself."""
        return self

    def spread(self, z: Array) -> Array:
        return z

    def gathered(self, values: Array) -> Array:
        return values

    def confine(self, region: Region) -> None:
        """Make each piece the part of its simplex that the region covers."""
        self.within = region
        if region.indicator is not None:
            self.cover = np.where(region.shares > 0, region.shares, 1)
            self.cover_field, self.measures = self.function(self.cover), self.cover * self.measures

    def region(self) -> Flags:
        return np.full(len(self.measures), True) if self.within is None else self.within.shares > 0

    def sample(self, name: str, datum: Any, kind: Kind = "scalar", **options: Any) -> Array:
        """Return the mean of a datum over each piece. See `MeshData.means`."""
        within = self.within and self.within.indicator
        return self.data.means(name, datum, self.supports, kind, within, **self.where, **options)

    def centres(self) -> Array:
        return self.supports.centres()

    @abstractmethod
    def shares(self, chosen: Any) -> Array:
        """Return the weight in p̄ of each node that these pieces load."""

    @abstractmethod
    def integral(self, integrand: Expr) -> Form:
        """Return Σ w · integrand, taken at the centre of each piece."""

    @abstractmethod
    def tested(self, v: Expr) -> Expr:
        """Return what has the value v̄ at the centre of each piece."""

    @abstractmethod
    def collect(self, nodal: Array) -> Array:
        """Return the values of the pieces, given those of a Function in `space`."""

    def product(self, integrand: Expr) -> Form:
        """Return an `integral` that is definite on all of `space`, as a Riesz map needs."""
        return self.integral(integrand)

    def form(self, z: Expr, v: Expr) -> Form:
        return self.integral(self.mean(z * self.tested(v)))

    def block(self, slope: Expr, dp: Expr, v: Expr, gain: Expr = 1) -> Form:
        first, second = (self.mean(gain * self.tested(w)) for w in (dp, v))
        return self.integral(slope * first * second)

    def write_slope(self, slope: Array, nodal: Array) -> None:
        self.write(slope, nodal)

    def entries(self, slope: Array) -> tuple[Indices, Array]:
        chosen = np.flatnonzero(slope)
        shares = self.shares(chosen)
        pairs = np.einsum("c,ci,cj->cij", slope[chosen] * self.measures[chosen], shares, shares)
        return self.loaded[chosen], pairs.reshape(len(chosen), shares.shape[1] ** 2)

    def low_rank(self, slope: Array, rank_one: RankOne | None) -> Sparse | None:
        return rank_one and Sparse(scipy.sparse.eye(len(rank_one.groups.extents)))

    def basis(self, rank_one: RankOne | None, shares: Shares | None = None) -> Sparse:
        """U has a column for each group, which is B times that group's vector."""
        assert rank_one is not None
        vector, groups = rank_one
        return self.columns(vector, groups.numbers, len(groups.extents), shares or self.shares)

    def columns(self, z: Array, groups: Indices, count: int, shares: Shares) -> Sparse:
        """Return the owned rows of B z, with a column for each group of pieces."""
        numbers, every = global_numbers(self.domain), np.flatnonzero(z)
        rows = Sparse((len(numbers), count))
        for chosen in np.array_split(every, _PARTS):
            loads = (z[chosen] * self.measures[chosen])[:, None] * shares(chosen)
            columns = np.repeat(groups[chosen].astype(numbers.dtype), loads.shape[1])
            places = self.loaded[chosen].ravel(), columns
            rows += Sparse((loads.ravel(), places), shape=rows.shape)
        return delivered(rows, numbers, self.domain.owned, self.domain.comm)

    def carried(self, source: Operator, z: Array) -> Array:
        return self.sample("control", source.function(z))

    def at_corners(self, p: Array, h: Array | None) -> Array:
        """Return gain · p + h, with a row for each corner."""
        corners = self.gain * with_halo(self.domain.p1, p)[self.vertices.T]
        return np.asarray(
            corners if h is None else corners + with_halo(self.domain.p1, h)[self.vertices.T]
        )

    def deviations(self, p: Array, h: Array | None = None) -> list[Array]:
        corners = self.at_corners(p, h)
        # These points between the centre and the corners give squares their exact mean.
        return list((corners - corners.mean(axis=0)) / np.sqrt(len(corners) + 1))

    def shared_out(self, values: Array) -> Array:
        return summed(self.domain.p1, self.vertices, values / self.vertices.shape[1])

    def grouping(self, sparsity: str) -> Grouping:
        return grouped(self.domain, self.vertices, self.measures, sparsity)
