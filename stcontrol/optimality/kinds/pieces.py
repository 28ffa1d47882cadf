"""What a kind of control is: pieces with measures w, and B from their values to the load."""

from abc import ABC, abstractmethod
from typing import Any

import firedrake as fd
import numpy as np
from ufl import Form
from ufl.core.expr import Expr

from ...backend.numbering import summed, with_halo
from ...linear.rows import Sparse, delivered
from ...mesh.domain import Domain
from ...mesh.graph import global_numbers
from ...mesh.simplices import Indices
from ...problem.data import Kind
from ..measured import Flags
from ..unknowns import Array
from .grouping import Grouping, grouped


class Pieces(ABC):
    """The pieces that this rank owns, for one component.

    Forms see the control as a Function in `space`. `force` is the sum of the moduli of B, less
    what a stiff wall takes straight back.
    """

    domain: Domain
    space: fd.FunctionSpace
    measures: Array
    force: float

    @abstractmethod
    def load(self, z: Array) -> Array:
        """Return B z, at the owned vertices."""

    @abstractmethod
    def means(self, p: Array) -> Array:
        """Return p̄ = Bᵀp / w, given p at the owned vertices."""

    @abstractmethod
    def form(self, z: Expr, v: Expr) -> Form:
        """Return B z as a form."""

    @abstractmethod
    def write(self, z: Array, nodal: Array) -> None:
        """Put the Function that stands for z into its owned values, which began as zeros."""

    @abstractmethod
    def collect(self, nodal: Array) -> Array:
        """Apply the transpose of `write`."""

    @abstractmethod
    def sample(self, name: str, datum: Any, kind: Kind = "scalar") -> Array:
        """Return a datum of (x, t) on each piece."""

    @abstractmethod
    def region(self, name: str, region: Any) -> Flags:
        """Return which pieces belong to a region."""

    @abstractmethod
    def centres(self) -> Array:
        """Return a point of each piece."""

    @abstractmethod
    def grouping(self, sparsity: str) -> Grouping:
        """Return the groups that "space" or "time" switches off together."""

    @abstractmethod
    def deviations(self, p: Array) -> list[Array]:
        """Return by how much p̄ would differ at a few points of each piece, of equal weights."""

    @abstractmethod
    def shared_out(self, values: Array) -> Array:
        """Spread an amount for each piece over the owned vertices."""

    @abstractmethod
    def missed(self, region: Any) -> list[str]:
        """Return a warning for each datum of B, or region, that the mesh cannot resolve."""

    def schedule(self, z: Array) -> Array | None:
        """Return on all ranks a row for each span of time, if z may follow the mesh's steps."""
        return None

    def function(self, values: Any) -> fd.Function:
        """Return a new Function that stands for these values."""
        self.write(values, (function := fd.Function(self.space)).dat.data_wo)
        return function

    def place(self, flags: Any) -> str:
        """Name one of the flagged pieces, on all ranks. It may be none."""
        flags = np.broadcast_to(flags, len(self.measures))
        return self.domain.place(flags, self.centres()) if self.domain.anywhere(flags) else ""


class LocalPieces(Pieces):
    """Simplices of the mesh. Each loads only its own `vertices`, so its block is sparse."""

    vertices: Indices

    @abstractmethod
    def shares(self, chosen: Any) -> Array:
        """Return the weight of each vertex of these pieces in p̄."""

    @abstractmethod
    def integral(self, integrand: Expr) -> Form:
        """Return Σ w · integrand, taken at the centre of each piece."""

    @abstractmethod
    def tested(self, v: Expr) -> Expr:
        """Return what has the value v̄ at the centre of each piece."""

    def form(self, z: Expr, v: Expr) -> Form:
        return self.integral(z * self.tested(v))

    def block(self, gain: Expr, dp: Expr, v: Expr) -> Form:
        """Return B (gain / w) Bᵀ δp as a form."""
        return self.integral(gain * self.tested(dp) * self.tested(v))

    def entries(self, chosen: Indices, gain: Array) -> tuple[Indices, Array]:
        """Return the vertices of these pieces, and what each adds to `block` for their pairs."""
        shares = self.shares(chosen)
        pairs = np.einsum("c,ci,cj->cij", gain * self.measures[chosen], shares, shares)
        return self.vertices[chosen], pairs.reshape(len(chosen), shares.shape[1] ** 2)

    def combined(self, weights: Array, groups: Indices, count: int) -> Sparse:
        """Return the owned rows of a matrix whose columns are B `weights`, group by group."""
        chosen, numbers = np.flatnonzero(weights), global_numbers(self.domain)
        loads = (weights * self.measures)[chosen, None] * self.shares(chosen)
        places = self.vertices[chosen].ravel(), np.repeat(groups[chosen], loads.shape[1])
        rows = Sparse((loads.ravel(), places), shape=(len(numbers), count))
        return delivered(rows, numbers, self.domain.owned, self.domain.comm)

    def deviations(self, p: Array) -> list[Array]:
        corners = with_halo(self.domain.p1, p)[self.vertices.T]
        # These points between the centre and the corners give squares their exact mean.
        scale = self.shares(slice(None)).sum(axis=1) / np.sqrt(len(corners) + 1)
        return list(scale * (corners - corners.mean(axis=0)))

    def shared_out(self, values: Array) -> Array:
        return summed(self.domain.p1, self.vertices, values / self.vertices.shape[1])

    def grouping(self, sparsity: str) -> Grouping:
        return grouped(self.domain, self.vertices, self.measures, sparsity)
