"""Carry values from a mesh of one slab to each slab of a cylinder over the same Ω."""

import itertools
from collections.abc import Iterable
from typing import Any, Literal

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..backend.numbering import cell_nodes, owned_nodes
from .arrays.simplices import Array, Indices
from .domain import Domain, once_per_mesh
from .slabs import place_tags

Kind = Literal["vertices", "cells", "facets"]


class Repetition:
    """For each slab or level: its owned nodes in Q, and their rows among all ranks' in one slab."""

    def __init__(self, pairs: list[tuple[Any, Any]], comm: MPI.Comm) -> None:
        self._pairs, self._comm = pairs, comm

    def fill(self, function: fd.Function, tables: Iterable[Array]) -> fd.Function:
        """Give a Function on Q the values that the slab's owned nodes have in turn."""
        width = function.function_space().block_size
        own = function.dat.data_wo.reshape(-1, width)
        for (nodes, rows), table in zip(self._pairs, tables, strict=True):
            every = np.concatenate(self._comm.allgather(table)) if self._comm.size > 1 else table
            own[nodes] = every.reshape(-1, width)[rows]
        return function


@once_per_mesh
def repeated(domain: Domain, slab: Domain, kind: Kind) -> Repetition:
    """Return the one for P1, DG0 or the wall. Each level takes the slab's first."""
    step = slab.lengths[-1]
    steps = round(domain.lengths[-1] / step)
    if kind == "cells" and domain.comm.size == 1:  # They are numbered slab after slab, each alike.
        ends = len(cell_nodes(slab.p1)) * np.arange(steps + 1)
        spans = [(slice(*k), slice(None)) for k in itertools.pairwise(ends)]
        return Repetition(spans, domain.comm)
    (nodes, keys, slabs), (own, own_keys, own_slabs) = (
        _keys(k, kind, step) for k in (domain, slab)
    )
    counts = domain.comm.allgather(_size(slab, kind))
    own = own + sum(counts[: domain.comm.rank])
    known = (np.concatenate(domain.comm.allgather(k[own_slabs == 0])) for k in (own_keys, own))
    known_keys, rows = known
    order = np.argsort(known_keys)
    rows = rows[order][np.searchsorted(known_keys[order], keys)]
    order = np.argsort(slabs, kind="stable")
    starts = np.searchsorted(slabs[order], np.arange(1, steps + (kind == "vertices")))
    pairs = [(nodes[k], rows[k]) for k in np.split(order, starts)]
    return Repetition(pairs, domain.comm)


def _keys(domain: Domain, kind: Kind, step: float) -> tuple[Indices, Indices, Indices]:
    """Return the owned nodes, a number for the places of their corners, and their slabs."""
    corners = np.arange(domain.owned)[:, None] if kind == "vertices" else cell_nodes(domain.p1)
    nodes: Indices = np.arange(len(corners))
    if kind == "facets":
        is_wall = domain.surface("wall")
        corners = domain.on_surface(domain.p1)[is_wall]
        nodes = domain.on_surface(domain.trace, opposite=True)[is_wall]
    points = domain.vertices()
    tags, levels = place_tags(domain, points), np.rint(points[:, -1] / step).astype(np.int32)
    keys, sums = (sum(own[k] for k in corners.T) for own in (tags, levels))
    return nodes, np.asarray(keys), np.asarray(sums) // corners.shape[1]


def _size(domain: Domain, kind: Kind) -> int:
    space = domain.trace if kind == "facets" else domain.dg0 if kind == "cells" else domain.p1
    return int(owned_nodes(space))
