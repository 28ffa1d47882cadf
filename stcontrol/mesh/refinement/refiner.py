"""A row of ever finer meshes. Their arrays stay on the first MPI rank, which bisects them."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ...ranks import collect, on_first_rank
from ..arrays.simplices import Array, Indices, Simplices
from ..domain import Domain
from ..parallel.gather import gather
from ..parallel.scatter import scatter
from ..transfer import dealt_transfer
from .bisection import refine


class Request(NamedTuple):
    """What the next mesh shall be like. `metrics` measure lengths at each owned vertex.

    A refiner that bisects does so for each owned cell as often as `bisections` says. One that
    remeshes makes the edges about 1 long, with at `most` so many vertices.
    """

    metrics: Array
    bisections: Indices | int = 0
    most: float = math.inf


class Refiner:
    """`propose` a refinement of `domain`, any number of times, then `accept` the last one.

    This one bisects. Its subclasses keep the mesh a cylinder, or also collapse edges.
    """

    def __init__(self, domain: Domain) -> None:
        self._comm = domain.comm
        self.switch_to(domain)
        arrays = self._arrays
        # With these the cells of the first mesh count as well shaped, whatever the units are.
        self.units: Array = self._comm.bcast(None if arrays is None else arrays.mean_extents())
        self._proposal: tuple[Simplices, scipy.sparse.csr_array] | None = None

    def switch_to(self, domain: Domain) -> None:
        """Go on from a later mesh of the same row."""
        self.domain, self._arrays = domain, gather(domain.mesh)
        # The rows of the arrays that the cells and the vertices of all ranks stand for.
        self._orders: tuple[Indices | None, Indices | None] = None, None

    def propose(self, request: Request) -> tuple[int, int]:
        """Return the numbers of vertices and cells of the new mesh. The metrics are in `units`."""
        shares = [collect(np.asarray(k), self._comm) for k in (request.bisections, request.metrics)]
        self._proposal = None

        def work() -> tuple[int, int]:
            assert self._arrays is not None
            counts, matrices = (
                rows if order is None else rows[np.argsort(order)]
                for rows, order in zip(shares, self._orders, strict=True)
            )
            finer, _ = self._proposal = refine(self._arrays, counts, self.units, matrices)
            return len(finer.points), len(finer.cells)

        return self._comm.bcast(on_first_rank(self._comm, work))

    def accept(self) -> None:
        """Build the proposed mesh, shared equally among the ranks, and make it `domain`."""
        (finer, interpolation), self._proposal = self._proposal or (None, None), None
        self._arrays, columns = None, self.domain.owned
        scattered = scatter(finer, self._comm)
        self.domain, self._arrays = Domain.of(scattered.mesh), finer
        orders, self._orders = (
            (self._orders[1], scattered.order),
            (scattered.cell_order, scattered.order),
        )
        self._transfer = dealt_transfer(interpolation, orders, columns, self.domain)

    def carry(self, values: Array) -> Array:
        """Return P1 fields of the mesh before `accept` on `domain`, with a row per owned vertex."""
        return self._transfer(values)
