"""The states X = A⁻¹B of a few unknowns y, and the reduced Hessian XᵀWX that they give.

Arrays of nodes have those that this rank owns, slab after slab.
"""

import itertools
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import scipy.sparse
from mpi4py import MPI

from ..mesh.arrays.simplices import Array, Indices
from ..mesh.capacity import usable_memory
from ..mesh.parallel.rows import Sparse
from .slabs import Block, Sweeps

_SHIFTED = 1e-10  # Of a column's sum. Equal steps differ by their round-off.


class Responses(ABC):
    """X has `count` columns. The nodes of each slab begin at its `starts`."""

    comm: MPI.Comm
    count: int
    starts: Indices

    @abstractmethod
    def slabs(self) -> Iterator[tuple[Indices, Array]]:
        """Yield for each slab the unknowns that have acted so far, and a row of X for each."""

    def __call__(self, y: Array) -> Array:
        """Return X y."""
        return np.concatenate([y[chosen] @ values for chosen, values in self.slabs()])

    def transposed(self, loads: Array) -> Array:
        """Return Xᵀ times the loads, on all ranks."""
        sums = np.zeros(self.count)
        for (chosen, values), own in zip(self.slabs(), self._spans(), strict=True):
            sums[chosen] += values @ loads[own]
        return np.asarray(self.comm.allreduce(sums))

    def rows(self, nodes: Indices) -> Array:
        """Return those of some nodes."""
        rows = np.zeros((len(nodes), self.count))
        for (chosen, values), own in zip(self.slabs(), self._spans(), strict=True):
            inside = np.flatnonzero((own.start <= nodes) & (nodes < own.stop))
            rows[np.ix_(inside, chosen)] = values[:, nodes[inside] - own.start].T
        return rows

    def hessian(self, curvatures: Sequence[Block], mixed: Sparse | None = None) -> Array:
        """Return XᵀWX + XᵀC + CᵀX on all ranks, given the slabs of W and the `mixed` part C."""
        total = np.zeros((self.count, self.count))
        for (chosen, values), own, w in zip(self.slabs(), self._spans(), curvatures, strict=True):
            total[np.ix_(chosen, chosen)] += _gram(values, w)
            if mixed is not None:
                part = mixed[own].T @ values.T
                total[:, chosen] += part
                total[chosen] += part.T
        return np.asarray(self.comm.allreduce(total))

    def _spans(self) -> Iterator[slice]:
        return itertools.starmap(slice, itertools.pairwise(self.starts))


class Given(Responses):
    """Those that are known, with a row of `values` for each unknown."""

    def __init__(self, values: Array, comm: MPI.Comm) -> None:
        self.comm, self.count, self.starts = comm, len(values), np.array([0, values.shape[1]])
        self._values = values

    def slabs(self) -> Iterator[tuple[Indices, Array]]:
        yield np.arange(self.count), self._values


class Swept(Responses):
    """All columns of B go through the slabs in one sweep. If X does not fit, each use sweeps."""

    def __init__(self, sweeps: Sweeps, loads: Sparse, starts: Indices) -> None:
        self.comm, self.count, self.starts = sweeps.comm, loads.shape[1], starts
        self._sweeps, self._loads = sweeps, loads
        firsts = _first_slabs(loads, starts, self.comm)
        order = np.argsort(firsts, kind="stable")
        counts = np.searchsorted(firsts[order], np.arange(len(starts) - 1), side="right")
        self._chosen = [order[:k] for k in counts]
        needed = 8 * self.comm.allreduce(int(counts @ np.diff(starts)))
        self._kept = list(self._sweep()) if 2 * needed < usable_memory(self.comm) else None

    def slabs(self) -> Iterator[tuple[Indices, Array]]:
        return zip(self._chosen, self._kept or self._sweep(), strict=True)

    def _sweep(self) -> Iterator[Array]:
        pairs = zip(self._spans(), self._chosen, strict=True)
        return self._sweeps.forward(self._loads[own].toarray().T[chosen] for own, chosen in pairs)


class Shifted(Responses):
    """In slabs that are alike, unknown j has the response of its `origin`, after its `delay`.

    `values` has those as slabs × origins × nodes.
    """

    def __init__(self, values: Array, origin: Indices, delay: Indices, comm: MPI.Comm) -> None:
        steps, origins, nodes = values.shape
        self.comm, self.count, self.starts = comm, len(origin), nodes * np.arange(steps + 1)
        self._values = values.reshape(steps * origins, nodes)
        ages = np.arange(steps)[:, None] - delay
        self._places = np.where(ages >= 0, ages * origins + origin, -1)

    def slabs(self) -> Iterator[tuple[Indices, Array]]:
        for places in self._places:
            chosen = np.flatnonzero(places >= 0)
            yield chosen, self._values[places[chosen]]

    def __call__(self, y: Array) -> Array:
        slabs, unknowns = np.nonzero(self._places >= 0)
        weights = np.zeros((len(self._places), len(self._values)))
        np.add.at(weights, (slabs, self._places[slabs, unknowns]), y[unknowns])
        return np.asarray(weights @ self._values).ravel()

    def transposed(self, loads: Array) -> Array:
        products = loads.reshape(len(self._places), self._values.shape[1]) @ self._values.T
        own = np.take_along_axis(products, self._places, axis=1) * (self._places >= 0)
        return np.asarray(self.comm.allreduce(own.sum(axis=0)))

    def rows(self, nodes: Indices) -> Array:
        slabs, own = np.divmod(nodes, max(self._values.shape[1], 1))
        places = self._places[slabs]
        return np.asarray(self._values[places, own[:, None]] * (places >= 0))

    def hessian(self, curvatures: Sequence[Block], mixed: Sparse | None = None) -> Array:
        """The slabs with one W share the products of the responses."""
        if mixed is not None:
            return super().hessian(curvatures, mixed)
        total, groups = np.zeros((self.count, self.count)), defaultdict(list)
        for places, w in zip(self._places, curvatures, strict=True):
            groups[w].append(places)
        for w, group in groups.items():
            used = np.unique(group)
            used = used[used >= 0]
            products = np.pad(_gram(self._values[used], w), (0, 1))
            for places in group:
                own = np.where(places >= 0, np.searchsorted(used, places), -1)
                last = np.flatnonzero(own >= 0).max(initial=-1) + 1
                total[:last, :last] += products.take(own[:last], axis=0).take(own[:last], axis=1)
        return np.asarray(self.comm.allreduce(total))


def responses_to(loads: Sparse, sweeps: Sweeps, starts: Indices) -> Responses:
    """Return X for B = `loads`. Columns that are shifts of each other are solved for once."""
    comm, size = sweeps.comm, starts[1]
    if not sweeps.are_alike or len(starts) <= 2:
        return Swept(sweeps, loads, starts)
    delay, columns = _first_slabs(loads, starts, comm), scipy.sparse.coo_array(loads)
    places = columns.row - size * delay[columns.col], columns.col
    early = scipy.sparse.csc_array((columns.data, places), shape=loads.shape)
    # Equal columns have equal products with random numbers, and others have not.
    probe = np.random.default_rng(comm.rank).random(loads.shape[0])
    marks, sizes = comm.allreduce(np.array([probe @ early, probe @ abs(early)]))
    firsts = np.argmax(np.abs(marks[:, None] - marks) <= _SHIFTED * sizes, axis=1)
    distinct, origin = np.unique(firsts, return_inverse=True)
    if 2 * len(distinct) > loads.shape[1]:  # Each would go through all slabs, and not half.
        return Swept(sweeps, loads, starts)
    early = Sparse(early[:, distinct])
    rights = (early[a:b].toarray().T for a, b in itertools.pairwise(starts))
    return Shifted(stacked(sweeps.forward(rights), len(starts) - 1), origin, delay, comm)


def stacked(slabs: Iterable[Array], count: int) -> Array:
    """Return so many equal arrays as one, without holding them twice."""
    first = next(slabs := iter(slabs))
    whole = np.empty((count, *first.shape))
    for row, values in zip(whole, itertools.chain([first], slabs), strict=True):
        row[:] = values
    return whole


def _gram(values: Array, curvature: Block) -> Array:
    """Return this rank's share of the products by W, which may see only a few nodes."""
    if not len(values):
        return np.zeros((0, 0))
    seen = np.flatnonzero(np.diff(curvature.rows.indptr))
    if curvature.comm.size > 1:
        return np.asarray(values[:, seen] @ curvature(values)[:, seen].T)
    own = values.T[seen]
    return np.asarray(own.T @ (curvature.rows[seen][:, seen] @ own))


def _first_slabs(loads: Sparse, starts: Indices, comm: MPI.Comm) -> Indices:
    """Return the first slab that each column loads, or the number of slabs."""
    firsts = np.full(loads.shape[1], len(starts) - 1)
    for slab in reversed(range(len(starts) - 1)):
        firsts[loads.indices[slice(*loads.indptr[starts[slab : slab + 2]])]] = slab
    return np.asarray(np.min(comm.allgather(firsts), axis=0))
