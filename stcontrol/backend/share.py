"""One rank's share of a mesh, as the arrays from which a `lean` mesh answers Firedrake.

A facet is named by a `side` of a cell: the cell's number times its corners, plus the corner that
the facet lacks.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake import halo
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from .numbering import Numbers

NONE = np.empty(0, dtype=PETSc.IntType)


class Shared(NamedTuple):
    """So many things are `owned`. Each later one has its owner and its number there in `links`."""

    owned: int
    links: Numbers

    @property
    def total(self) -> int:
        """How many this rank has."""
        return self.owned + len(self.links)

    def global_numbers(self, comm: MPI.Comm) -> Numbers:
        """Return their numbers among those of all ranks, one rank after the other."""
        firsts, (ranks, numbers) = np.cumsum([0, *comm.allgather(self.owned)]), self.links.T
        own = firsts[comm.rank] + np.arange(self.owned)
        return np.concatenate([own, firsts[ranks] + numbers]).astype(PETSc.IntType)


@dataclass(frozen=True)
class Tables(ABC):
    """The halo has every cell that touches an owned one, and `points` has its vertices too.

    Any simplex belongs to the highest rank that owns a cell around it. The first `core` cells have
    no vertex in the halo. `surface` lists the outer sides of the owned cells, and `halo_surface`
    those of the others. `labels` has the sides and the owned cells that carry each marker. All of
    these rise.
    """

    comm: MPI.Comm
    points: NDArray[np.float64]
    corners: Numbers
    vertices: Shared
    cells: Shared
    surface: Numbers
    labels: Mapping[str, Mapping[int, Numbers]]
    core: int = 0
    halo_surface: Numbers = field(default_factory=NONE.copy)

    @property
    def axes(self) -> int:
        """The dimension of a cell."""
        return int(self.corners.shape[1] - 1)

    def marked(self, label: str, markers: Numbers | tuple[int, ...]) -> Numbers:
        """Return the sides or the cells that have one of these markers."""
        groups = self.labels[label]
        return np.unique(np.concatenate([NONE, *(groups.get(int(k), NONE) for k in markers)]))

    @abstractmethod
    def count(self, dimension: int) -> int:
        """Return how many simplices of a dimension are here, with no other rank's help."""

    @abstractmethod
    def facets(self) -> tuple[Shared, Numbers]:
        """Return the nodes of the space that has one on each facet, and those of each cell."""

    @abstractmethod
    def plex(self) -> tuple[PETSc.DMPlex, Numbers, Numbers]:
        """Return the DMPlex, its points in an order that keeps these numberings, and closures."""


class Halo(halo.Halo):  # type: ignore[misc]
    """Firedrake's exchange, with no DM behind it."""

    def __init__(self, nodes: Shared, comm: MPI.Comm) -> None:
        self.comm, self._nodes = comm, nodes

    @cached_property
    def sf(self) -> PETSc.SF:
        """From the owners to the halo."""
        nodes, forest = self._nodes, PETSc.SF().create(self.comm)
        leaves = np.arange(nodes.owned, nodes.total, dtype=PETSc.IntType)
        forest.setGraph(nodes.total, leaves, nodes.links.astype(PETSc.IntType).ravel())
        forest.setType("basic")
        return forest

    @cached_property
    def local_to_global_numbering(self) -> Numbers:
        """The rows of a matrix."""
        return self._nodes.global_numbers(self.comm)
