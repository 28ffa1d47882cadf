"""Fields that are constant on each facet of the wall, as rows for the facets' vertices."""

from collections.abc import Mapping

import firedrake as fd
import numpy as np

from ..backend.numbering import with_halo
from ..mesh.arrays.simplices import Array, Indices
from ..mesh.domain import Domain
from ..mesh.parallel.graph import row_numbers
from ..ranks import collect, deal
from .layout import Stored


def wall_rows(domain: Domain) -> Indices | None:
    """Return on the first rank the vertices of each facet of the wall, as `gather` numbers them."""
    vertices = domain.on_surface(domain.p1)[domain.surface("wall")]
    return collect(np.sort(row_numbers(domain.p1)[vertices], axis=1), domain.comm)


def wall_values(domain: Domain, function: fd.Function) -> Array | None:
    """Return on the first rank the values on those facets."""
    return collect(function.dat.data_ro[_nodes(domain)], domain.comm)


def put_on_wall(
    functions: Mapping[str, fd.Function],
    stored: Stored | None,
    order: Indices | None,
) -> None:
    """Give Functions what the first rank has `stored`. The mesh's vertices have this `order`."""
    domain = Domain.of(next(iter(functions.values())).function_space().mesh())
    numbers = deal(
        None if order is None else np.arange(len(order)), order, domain.owned, domain.comm
    )
    vertices = domain.on_surface(domain.p1)[domain.surface("wall")]
    wanted = collect(np.sort(with_halo(domain.p1, numbers * 1.0)[vertices], axis=1), domain.comm)
    rows, facets = None, None if stored is None else stored.wall
    if facets is not None and wanted.shape == facets.shape:
        ours, theirs = (np.lexsort(k.T) for k in (wanted, facets))
        rows = theirs[np.argsort(ours)] if np.array_equal(wanted[ours], facets[theirs]) else None
    if domain.comm.bcast(rows is None):
        raise ValueError("its wall is not that of its cells")
    for name, function in functions.items():
        own = deal(stored and stored.fields[name], rows, len(vertices), domain.comm)
        function.dat.data[_nodes(domain)] = own


def _nodes(domain: Domain) -> Indices:
    return domain.on_surface(domain.trace, opposite=True)[domain.surface("wall")]
