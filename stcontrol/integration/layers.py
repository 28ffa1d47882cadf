"""A diffusion that varies within a cell, as a matrix that keeps the resistance of a thin layer.

P1 conducts along the edges of a simplex. Each edge gets the harmonic mean of κ along it, as in Xu
and Zikatanov's edge-averaged elements. Across a flat layer that gives the exact flux on any mesh of
Ω, and along it the edges on both sides conduct as before.
"""

import itertools
from functools import partial

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr

from ..errors import InputError
from ..mesh.arrays.simplices import Array, Indices
from .datum import Datum
from .features import Feature
from .means import Moments, budget, rough, tabulated
from .pieces import Pieces
from .replacement import Integrator
from .supports import Supports, classes_of

_INWARDS = 1e-7  # An edge is drawn in by this share, since a border may run along it.
# An obtuse cell may get a negative eigenvalue. A smaller share of the largest drowns in round-off.
_LEAST = 1e-7


def conducting(integrator: Integrator, name: str, law: Expr, cells: Supports) -> Expr:
    """Return the diffusion for the forms. A scalar may become a matrix."""
    own = partial(conducting, integrator, name, cells=cells)
    entries = [law[index] for index in np.ndindex(law.ufl_shape)]
    if (found := integrator.datum(*entries)) and any(k.in_space for k in found[1]):
        work = partial(_edge_averaged, integrator, name, law, cells, *found)
        if (fitted := integrator.once(work, "conducting", found[0].formula.signature)) is None:
            return law
        return ufl.conditional(fitted[0] > 0, *_alike(fitted[1], law))
    if found is None and isinstance(law, classes.Product):
        return _rebuilt(law, *map(own, law.ufl_operands))
    if found is None and isinstance(law, classes.Conditional):
        condition, *sides = law.ufl_operands
        if not law.ufl_shape:  # The two sides of a border within a cell are in series.
            inside = ufl.conditional(condition, 1.0, 0.0)
            if (border := integrator.found(name, inside, cells)) and border.kind[0]:
                resistance = ufl.conditional(condition, *(1 / k for k in sides))
                return 1 / integrator.replaced(name, resistance, cells, fit="plain mean")
        return _rebuilt(law, condition, *_alike(*map(own, sides)))
    return integrator.replaced(name, law, cells)


def _rebuilt(node: Expr, *operands: Expr) -> Expr:
    if operands == node.ufl_operands:
        return node
    return operands[0] * operands[1] if len(operands) == 2 else ufl.conditional(*operands)


def _alike(*laws: Expr) -> list[Expr]:
    """Return matrices, if one of them is one."""
    shape = max(k.ufl_shape for k in laws)
    return [k if k.ufl_shape == shape else k * ufl.Identity(shape[0]) for k in laws]


def _edge_averaged(
    integrator: Integrator,
    name: str,
    law: Expr,
    cells: Supports,
    datum: Datum,
    features: list[Feature],
) -> tuple[fd.Function, fd.Function] | None:
    """Return on which cells the law is rough, and what stands for it there."""
    if (chosen := rough(cells, features)) is None:
        return None
    domain, d = cells.domain, cells.domain.dimension
    first, rows = classes_of(cells.classes(*datum.kind).rows[chosen])
    whole = cells.pieces(chosen[first], *datum.kind)
    most = budget(datum, cells, len(chosen))

    def means(value: Expr, pieces: Pieces) -> Array:
        found = integrator.datum(value, ufl.as_ufl(1))
        assert found is not None
        return Moments.of(tabulated(*found, pieces, most)).shares(None)[1]

    diagonal = [law[a, a] for a in range(d)] if law.ufl_shape else [law]
    centres = whole.at(whole.rule(1)[1])
    corners = whole.at(np.eye(whole.rows.shape[2])[: whole.corners])
    values = np.stack(datum.at(datum.formula.results, np.dstack([centres, corners]), {}), axis=2)
    tried = (
        values.reshape(*values.shape[:2], d, d) if law.ufl_shape else values[..., None] * np.eye(d)
    )
    # The best conductor is the one that the edges scale down. The factor breaks ties.
    conduction = np.linalg.det(tried) * (1 - 1e-6 * np.arange(tried.shape[1]))
    matrices = tried[np.arange(len(tried)), np.nan_to_num(conduction).argmax(axis=1)]
    if cells.are_upright:
        pairs = np.array(list(itertools.combinations(range(d + 1), 2)))
        along = np.column_stack([means(1 / k, _edges(whole, pairs)) for k in diagonal])
        matrices = _of_edges(corners, pairs, matrices, along)
    else:
        along = np.column_stack([means(1 / k, whole) for k in diagonal])
        matrices = matrices / np.max(np.einsum("naa->na", matrices) * along, axis=1)[:, None, None]
    is_bad = ~np.isfinite(matrices).all(axis=(1, 2))
    is_bad |= ~(along.reshape(len(first), -1 if len(first) else 0) > 0).all(axis=1)
    if place := domain.place(is_bad, centres[..., 0].T):
        raise InputError(f"{name} is not positive near {place}")
    sizes, axes = np.linalg.eigh(matrices)
    sizes = np.maximum(sizes, _LEAST * sizes[:, -1:])
    if d > 1 and not law.ufl_shape:  # No edge may run within a thin layer that conducts well.
        sizes += np.maximum(means(law, whole) - values[:, 1:, 0].max(axis=1), 0)[:, None]
    matrices = np.einsum("nak,nk,nbk->nab", axes, sizes, axes)[rows]
    is_scalar = d == 1 and not law.ufl_shape
    fitted = cells.function(chosen, matrices[:, 0] if is_scalar else matrices)
    return cells.function(chosen, 1.0), fitted


def _edges(whole: Pieces, pairs: Indices) -> Pieces:
    """Return the edges of each prism's foot, each with the prism's span."""
    corners = whole.rows[..., : whole.corners]
    corners = corners + _INWARDS * (corners.mean(axis=2, keepdims=True) - corners)
    spans = np.repeat(whole.rows[:, :, None, whole.corners :], len(pairs), axis=2)
    rows = np.concatenate([corners[..., pairs], spans], axis=3)
    rows = rows.reshape(len(rows), count := len(whole.shares) * len(pairs), rows.shape[3])
    return Pieces(rows, np.ones(count), np.arange(count), 2)


def _of_edges(corners: Array, pairs: Indices, matrices: Array, along: Array) -> Array:
    """Write each matrix as Σ ω e eᵀ over the edges e, and divide each term by its resistance.

    That is the largest, beside the matrix's own, of the axes `along` which the edge extends.
    """
    places = corners[:-1].transpose(1, 2, 0)
    slopes = np.linalg.inv(places[:, 1:] - places[:, :1]).transpose(0, 2, 1)
    slopes = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)
    i, j = pairs.T
    edges = places[:, j] - places[:, i]
    weights = -np.einsum("nea,nab,neb->ne", slopes[:, i], matrices, slopes[:, j])
    along = along.reshape(*weights.shape, along.shape[1])
    extends = np.abs(edges) > _INWARDS * np.abs(edges).max(axis=2, keepdims=True)
    weights /= np.max(extends * along * np.einsum("naa->na", matrices)[:, None], axis=2)
    return np.asarray(np.einsum("ne,nea,neb->nab", weights, edges, edges))
