"""A row of meshes that follow a metric: long edges are bisected, and short ones collapsed.

Walls, markers and the borders between zones stay exact. A cell that touches such a border stays
within one cell of the first mesh, whose facets are flat. All others may become long or flat.
"""

import numpy as np
import scipy.sparse

from ...ranks import collect, on_first_rank
from ..arrays.locate import located
from ..arrays.simplices import Array, Indices, Simplices
from ..domain import Domain
from ..parallel.partition import along_z_curve
from . import borders
from .bisection import refine_to
from .collapse import Rules, collapsed, with_its_surface, with_markers_alone
from .refiner import Refiner, Request

_LONGEST = 1.45
_RULES = Rules(0.72, 1.1 * _LONGEST, shape=0.25, cosine=1 - 1e-12, passes=4, move=False)
_TURNS, _MOST_CUTS = 2, 10


class Remesher(Refiner):
    """It follows the request's metric. Its arrays stay on the first rank.

    `zones` has a row for each owned cell. Cells are merged only if those and their markers agree.
    """

    _proposed_zones: Indices | None = None

    def __init__(self, domain: Domain, zones: Array) -> None:
        self._first: Simplices | None = None
        super().__init__(domain)
        self._first, rows = self._arrays, collect(zones, self._comm)
        self._zones: Indices | None = None
        if (first := self._first) is not None:
            marked = (np.isin(np.arange(len(rows)), k) for k in first.cell_groups.values())
            numbers = np.unique(np.column_stack([rows, *marked]), axis=0, return_inverse=True)[1]
            self._zones = self._first_zones = numbers.ravel()

    def switch_to(self, domain: Domain) -> None:
        self.domain, self._arrays, self._orders = domain, with_its_surface(domain), (None, None)
        self._zones = on_first_rank(
            self._comm,
            lambda: None if self._first is None else self._first_zones[self._parents(slice(None))],
        )

    def propose(self, request: Request) -> tuple[int, int]:
        shares = collect(request.metrics, self._comm)
        most = request.most
        self._proposal = None

        def work() -> tuple[int, int]:
            assert self._arrays is not None
            labels, zone_of = self._labels()
            given = shares if self._orders[1] is None else shares[np.argsort(self._orders[1])]
            draft = _Draft(self._arrays, labels, given)
            for _ in range(_TURNS):
                draft.bisect(self.units)
                draft.collapse()
            for _ in range(_MOST_CUTS):
                if (count := len(draft.mesh.points)) > most:
                    draft.collapse((0.98 * most / count) ** (2 / len(self.units)))
            self._proposal, self._proposed_zones = (draft.mesh, draft.carry), zone_of[draft.labels]
            return len(draft.mesh.points), len(draft.mesh.cells)

        return self._comm.bcast(on_first_rank(self._comm, work))

    def accept(self) -> None:
        whole = self._proposal and self._proposal[0]
        if self._proposal is not None:
            self._proposal = with_markers_alone(self._proposal[0]), self._proposal[1]
        super().accept()
        self._arrays, self._zones = whole, self._proposed_zones

    def _labels(self) -> tuple[Indices, Indices]:
        """Return for each cell a label whose border is to stay, and the zone of each label."""
        assert self._arrays is not None and self._zones is not None
        mesh, labels, count = self._arrays, self._zones.copy(), self._first_zones.max() + 1
        if count < len(self._first_zones):
            on_border = borders.between_cells(mesh, labels) | borders.within_flat_walls(mesh)
            if len(rows := np.flatnonzero(on_border[mesh.cells].any(axis=1))):
                labels[rows] = count + self._parents(rows)
        return labels, np.concatenate([np.arange(count), self._first_zones])

    def _parents(self, rows: Indices | slice) -> Indices:
        """Return the cells of the first mesh that hold the centres of these."""
        assert self._arrays is not None and self._first is not None
        centres = self._arrays.points[self._arrays.cells[rows]].mean(axis=1)
        return located(self._first, centres)[0]


class _Draft:
    """A mesh in the making, with its cells' `labels` and the matrix that can `carry` to it."""

    def __init__(self, mesh: Simplices, labels: Indices, metrics: Array) -> None:
        self.mesh, self.labels, self._metrics = mesh, labels, metrics
        self.carry = scipy.sparse.csr_array(scipy.sparse.identity(len(metrics)))

    def bisect(self, units: Array) -> None:
        mesh, step, sources = refine_to(self.mesh, self._metrics, _LONGEST)
        self.mesh, rows = mesh.renumbered(order := along_z_curve(mesh.points / units))
        step, shape = step[order], self._metrics.shape[1:]
        self._metrics = (step @ self._metrics.reshape(step.shape[1], -1)).reshape(-1, *shape)
        self.carry, self.labels = step @ self.carry, self.labels[sources[rows]]

    def collapse(self, scale: float = 1) -> None:
        metrics = scale * self._metrics
        self.mesh, vertices, cells = collapsed(self.mesh, metrics, self.labels, _RULES)
        self._metrics, self.carry, self.labels = (
            metrics[vertices],
            self.carry[vertices],
            self.labels[cells],
        )
