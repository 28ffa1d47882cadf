"""The DMPlex of a rank's share of a mesh, with all its edges and facets."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ...backend.plex import (
    CELL_LABEL,
    FACET_LABEL,
    FACETS,
    ORIENTATIONS,
    add_label,
    link_halo,
    plex_from_cones,
    point_starts,
)
from ...backend.share import Tables
from ..arrays.simplices import Array, Indices, Simplices, distinct, places, position_order
from ..arrays.skeleton import Skeleton
from .links import asked, from_owners


def completed(tables: Tables) -> tuple[PETSc.DMPlex, Indices, Indices]:
    """Return the plex, its points in the tables' order with the halo last, and those of each cell.

    Its vertices rise with their global numbers, so that all ranks see a facet alike.
    """
    comm, axes, numbers = tables.comm, tables.axes, tables.vertices.global_numbers(tables.comm)
    rising = np.argsort(numbers)
    place = np.argsort(rising).astype(PETSc.IntType)
    cells, points = place[tables.corners], tables.points[rising]
    skeleton = Skeleton(cells, len(points), axes - 1)
    firsts = point_starts([*map(len, skeleton.simplices), len(cells)])
    corners = [*skeleton.simplices, _oriented(cells, points, tables)]
    found = [_cones(skeleton, rows, firsts[k - 1]) for k, rows in enumerate(corners)]
    cones, orientations = zip(*found, strict=True)
    plex = plex_from_cones(cones, orientations, points, comm)

    closure = np.empty((len(cells), 2 ** (axes + 1) - 1), dtype=PETSc.IntType)
    closure[:, : axes + 1], closure[:, -1] = firsts[0] + cells, np.arange(len(cells))
    parts = [k for n in range(axes, 1, -1) for k in itertools.combinations(range(axes + 1), n)]
    for column, part in enumerate(reversed(parts), start=axes + 1):  # That is FIAT's order.
        closure[:, column] = firsts[len(part) - 1] + skeleton.find(cells[:, part])
    facets = closure[:, -axes - 2 : -1].ravel()
    add_label(plex, FACET_LABEL, {m: facets[k] for m, k in tables.labels[FACET_LABEL].items()})
    if groups := tables.labels[CELL_LABEL]:
        add_label(plex, CELL_LABEL, {m: _with_halo(tables, k) for m, k in sorted(groups.items())})

    # Firedrake takes cells and facets to be in the order of their classes: core, owned and halo.
    classes = np.zeros(plex.getChart()[1], dtype=np.int8)
    classes[closure[tables.core :, axes + 1 :]] = 1
    if comm.size > 1:
        links = _links(tables, skeleton, cones, firsts, numbers[rising])
        link_halo(plex, links, comm)
        classes[links[:, 0]] = 2
    first_sides = np.empty(len(cones[-2]), dtype=PETSc.IntType)
    first_sides[facets[::-1] - firsts[-2]] = np.arange(len(facets))[::-1]
    edges = (np.arange(len(k)) for k in cones[1:-2])
    strata = place, *edges, np.argsort(first_sides), np.arange(len(cells))
    order = np.concatenate(list(map(np.add, firsts, strata))).astype(PETSc.IntType)
    return plex, order[np.argsort(classes[order], kind="stable")], closure


def _with_halo(tables: Tables, cells: Indices) -> Indices:
    """Add to some owned cells those of the halo that other ranks give."""
    theirs = from_owners(tables.cells, lambda k: np.isin(k, cells), tables.comm)
    return np.concatenate([cells, tables.cells.owned + np.flatnonzero(theirs)])


def _oriented(cells: Indices, points: Array, tables: Tables) -> Indices:
    """Return each cell's vertices in an order that depends on their positions alone.

    PETSc refines a tetrahedron along the line between the middles of its edges 01 and 23. This
    order makes that Bey's line, on any number of ranks.
    """
    own = [sign * np.max(sign * points, axis=0, initial=-np.inf) for sign in (-1, 1)]
    lowest, highest = np.transpose(tables.comm.allgather(own), (1, 0, 2))
    order = position_order(points, lowest.min(axis=0), highest.max(axis=0)).astype(cells.dtype)
    cells = order[np.sort(np.argsort(order).astype(cells.dtype)[cells], axis=1)]
    if tables.axes == 3:
        cells = cells[:, [0, 2, 1, 3]]
    # PETSc's reference triangle has a positive determinant, and its tetrahedron a negative.
    is_flipped = Simplices(points, cells).determinants() * (-1) ** tables.axes < 0
    cells[is_flipped, :2] = cells[is_flipped, 1::-1]
    return cells


def _cones(skeleton: Skeleton, rows: Indices, first: int) -> tuple[Indices, Indices]:
    """Return the facets of the simplices with these vertices, and how they lie in those."""
    width = rows.shape[1] - 1
    facets, digits = FACETS.get(width, []), 3 ** np.arange(width)
    codes = np.zeros(3**width, dtype=np.int8)
    for ranking, code in ORIENTATIONS.items():
        if len(ranking) == width:
            codes[digits @ ranking] = code
    cones = np.empty((len(rows), len(facets)), dtype=PETSc.IntType)
    orientations = np.empty(cones.shape, dtype=np.int8)
    for column, facet in enumerate(facets):
        corners = [rows[:, j] for j in facet]
        rankings = [sum((own > other).view(np.int8) for other in corners) for own in corners]
        cones[:, column] = first + skeleton.find(_in_order(corners, rankings))
        orientations[:, column] = codes[sum(map(np.multiply, digits.tolist(), rankings))]
    return cones, orientations


def _in_order(corners: list[Indices], rankings: list[Any]) -> Indices:
    """Return rows of these columns, each at its ranking. Sorting short rows takes far longer."""
    places = range(len(corners))
    return np.transpose(
        [sum(c * (r == k) for c, r in zip(corners, rankings, strict=True)) for k in places]
    )


def _owners(cones: Sequence[Indices], firsts: list[int], of_cells: Indices) -> list[Indices]:
    """Return for the simplices of each dimension the highest rank of a cell around them here."""
    owners = [of_cells]
    for k in range(len(cones) - 1, 0, -1):
        highest = np.empty(len(cones[k - 1]), dtype=of_cells.dtype)
        for rank in distinct(of_cells):
            highest[cones[k][owners[0] == rank] - firsts[k - 1]] = rank
        owners.insert(0, highest)
    return owners


def _links(
    tables: Tables,
    skeleton: Skeleton,
    cones: Sequence[Indices],
    firsts: list[int],
    numbers: Indices,
) -> Indices:
    """Return a row for each point of the halo: the point, its owner, and the point there."""
    comm, (owned, of_cells) = tables.comm, tables.cells
    owners = _owners(cones, firsts, np.append(np.full(owned, comm.rank, np.int32), of_cells[:, 0]))

    def of_dimension(k: int) -> Indices:
        halo = np.flatnonzero(owners[k] != comm.rank)
        rows = numbers[skeleton.simplices[k][halo]]

        def ask(ranks: Indices, answer: Any) -> Indices:
            return asked(rows, ranks, lambda n: answer(skeleton.find(places(numbers, n))), comm)

        # At the halo's rim some cells around a simplex are missing. The owner of any has them all.
        ranks = ask(owners[k][halo], owners[k].take)
        return np.column_stack([firsts[k] + halo, ranks, ask(ranks, lambda n: firsts[k] + n)])

    cells = np.column_stack([owned + np.arange(len(of_cells)), of_cells])
    return np.concatenate([cells, *map(of_dimension, range(tables.axes))])
