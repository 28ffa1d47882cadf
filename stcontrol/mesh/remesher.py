"""A row of meshes that follow a metric: long edges are bisected, and short ones collapsed.

Every cell lies within one cell of the first mesh. So its walls, its regions and any jump of a
datum that it follows stay exact, and all else is free to become long or flat.
"""

import numpy as np
import scipy.sparse

from ..ranks import collect, on_first_rank
from .bisection import refine_to
from .collapse import Rules, collapsed, with_its_surface, with_markers_alone
from .domain import Domain
from .locate import located
from .refiner import Refiner
from .scatter import along_z_curve
from .simplices import Array, Indices, Simplices

_LONGEST = 1.45
_RULES = Rules(0.72, 1.1 * _LONGEST, shape=0.25, cosine=1 - 1e-12, passes=4, move=False)
_TURNS, _MOST_CUTS = 2, 10


class Remesher(Refiner):
    """`follow` a metric, then `accept` the mesh. Its arrays stay on the first rank."""

    _proposed_parents: Indices | None = None

    def switch_to(self, domain: Domain) -> None:
        """Go on from the first mesh, or from a later one of the same row."""
        self.domain, self._arrays, self._orders = domain, with_its_surface(domain), (None, None)
        first = vars(self).setdefault("_first", self._arrays)

        def parents() -> Indices:
            assert self._arrays is not None
            if self._arrays is first:
                return np.arange(len(first.cells))
            centres = self._arrays.points[self._arrays.cells].mean(axis=1)
            return located(first, centres, most=len(first.cells))[0]

        self._parents = on_first_rank(self._comm, parents)

    def follow(self, metrics: Array, most: float) -> tuple[int, int]:
        """Propose a mesh whose edges have about the length 1, with no more than `most` vertices.

        `metrics` has a matrix for each owned vertex. Return the numbers of vertices and cells.
        """
        shares, self._proposal = collect(metrics, self._comm), None

        def work() -> tuple[int, int]:
            assert self._arrays is not None and self._parents is not None
            given = shares if self._orders[1] is None else shares[np.argsort(self._orders[1])]
            draft = _Draft(self._arrays, self._parents, given)
            for _ in range(_TURNS):
                draft.bisect(self.units)
                draft.collapse()
            for _ in range(_MOST_CUTS):
                if (count := len(draft.mesh.points)) > most:
                    draft.collapse((0.98 * most / count) ** (2 / len(self.units)))
            mesh, carry, parents = draft.mesh, draft.carry, draft.parents
            self._proposal, self._proposed_parents = (mesh, carry), parents
            return len(mesh.points), len(mesh.cells)

        return self._comm.bcast(on_first_rank(self._comm, work))

    def accept(self) -> None:
        """Build the proposed mesh, and make it `domain`."""
        whole = self._proposal and self._proposal[0]
        if self._proposal is not None:
            self._proposal = with_markers_alone(self._proposal[0]), self._proposal[1]
        super().accept()
        self._arrays, self._parents = whole, self._proposed_parents


class _Draft:
    """A mesh in the making, with its cells' `parents` and the matrix that can `carry` to it."""

    def __init__(self, mesh: Simplices, parents: Indices, metrics: Array) -> None:
        self.mesh, self.parents, self._metrics = mesh, parents, metrics
        self.carry = scipy.sparse.csr_array(scipy.sparse.identity(len(metrics)))

    def bisect(self, units: Array) -> None:
        mesh, step, sources = refine_to(self.mesh, self._metrics, _LONGEST)
        self.mesh, rows = mesh.renumbered(order := along_z_curve(mesh.points / units))
        step, shape = step[order], self._metrics.shape[1:]
        self._metrics = (step @ self._metrics.reshape(step.shape[1], -1)).reshape(-1, *shape)
        self.carry, self.parents = step @ self.carry, self.parents[sources[rows]]

    def collapse(self, scale: float = 1) -> None:
        metrics = scale * self._metrics
        self.mesh, vertices, cells = collapsed(self.mesh, metrics, self.parents, _RULES)
        self._metrics, self.carry, self.parents = (
            metrics[vertices],
            self.carry[vertices],
            self.parents[cells],
        )
