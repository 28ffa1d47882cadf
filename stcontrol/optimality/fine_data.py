"""Data that may vary within a cell: their means, and warnings where the mesh loses them."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..backend.native import quadrature
from ..backend.numbering import cell_nodes, summed, with_halo
from ..backend.versions import coordinate_count
from ..mesh.arrays.simplices import Array, Indices
from ..mesh.broken import Broken
from ..mesh.domain import Domain
from ..mesh.functions import lives_on_facets
from ..mesh.means import Simplices, by_rule, means
from ..mesh.pointwise import Formula
from ..mesh.slabs import columns_of_cells, stand_upright
from ..problem import data
from ..problem.materials import ByMaterial
from ..problem.sampled import Sampled
from .measured import Flags, on_grid, sampler
from .mesh_data import MeshData

# So many points take about 0.1 s for a formula, and a second or two for a search in a mesh.
_POINTS_OF_A_FORMULA, _POINTS_OF_A_SEARCH = 2e6, 2e5
# An integral that is off by more than this share gets a warning.
_OFF = 0.02
# The tip of a sharp corner is lost on any mesh, but is less than this share of a region.
_TIP = 1e-3


class Probe:
    """A checked scalar datum of x or (x, t), as a function of points. A condition gives 0 or 1."""

    def __init__(
        self, datum: Any, domain: Domain, kind: data.Kind = "scalar", **variables: Expr
    ) -> None:
        self._domain, self._grid, value = domain, None, ufl.zero()
        if isinstance(datum, Sampled):
            self._grid = datum
        elif isinstance(datum, ByMaterial):
            value = MeshData(domain)(
                "datum", datum, kind=kind, needed=None, on_facets=False, **variables
            )
        else:
            variables = variables or {"x": domain.x, "t": domain.t}
            value = data.evaluate("datum", datum, kind=kind, **variables)
        is_condition = isinstance(value, ufl.classes.Condition)
        self._formula = Formula(ufl.conditional(value, 1.0, 0.0) if is_condition else value)
        self.functions = [k for k in self._formula.functions if k.ufl_element().family() != "Real"]
        self._samplers: dict[fd.Function, Any] = {}

    @property
    def may_vary_in_a_cell(self) -> bool:
        """Whether it can tell more than the value at a cell's centre does."""
        formula, meshes = self._formula, [k.function_space().mesh() for k in self.functions]
        if not formula.is_pointwise or any(map(lives_on_facets, self.functions)):
            return False
        return bool(self._grid or formula.axes or any(k is not self._domain.mesh for k in meshes))

    @property
    def is_steady(self) -> bool:
        """Whether it cannot depend on time."""
        counts = [coordinate_count(k.function_space().mesh()) for k in self.functions]
        counts += [len(self._grid.axes)] if self._grid else [k + 1 for k in self._formula.axes]
        return max(counts, default=0) <= self._domain.dimension

    @property
    def jumps_in_space(self) -> bool:
        """Whether it has a condition on x, a discontinuous Function, or a step in its samples."""
        if self._grid is None:
            is_broken = any(k.ufl_element() not in ufl.H1 for k in self.functions)
            return is_broken or bool(self._formula.axes_of_conditions - {self._domain.dimension})
        values = data.capped(self._grid.values)
        steps = (np.diff(values, axis=i) for i in range(self._domain.dimension))
        # A line through two samples is no step, however few they are.
        kinks = (np.abs(np.diff(k, axis=i)).max(initial=0) for i, k in enumerate(steps))
        return bool(max(kinks) > np.ptp(values) / 4)

    def __call__(self, points: Array) -> Array:
        """Return the values at an array of axes × points. All ranks must call it together."""
        if self._grid is not None:
            return np.nan_to_num(on_grid(self._grid, points.T[:, : len(self._grid.axes)]))
        self._samplers = self._samplers or {
            k: sampler(k, self._domain) for k in self._formula.functions
        }
        return self._formula(points, {k: at(points) for k, at in self._samplers.items()})[0]

    def means(self, simplices: Simplices, *, as_mask: bool = False) -> tuple[Array, float]:
        """Return the means, of the values or of where they exceed ½, and the share in doubt."""
        budget = _POINTS_OF_A_SEARCH if self.functions else _POINTS_OF_A_FORMULA

        def function(points: Array) -> Array:
            return (self(points) > 0.5).astype(float) if as_mask else self(points)

        return means(self._domain, simplices, function, budget, at_once=bool(self.functions))


def cells_of(domain: Domain, *, is_steady: bool) -> tuple[Simplices, Indices, Indices]:
    """Return the cells that differ for such a datum, their numbers, and which each cell equals."""
    (points, cells), volumes = domain.geometry(), domain.cell_volumes()
    first, rows = columns_of_cells(domain) if is_steady else (np.arange(len(cells)),) * 2
    copies = np.bincount(rows, minlength=len(first)).astype(float)
    corners = points[cells[first]]
    if is_steady and stand_upright(domain, corners):
        copies *= domain.longest_time_step() / domain.lengths[-1]
    measures = np.bincount(rows, volumes, len(first))
    return Simplices(corners, measures, copies), first, rows


def unresolved(name: str, doubt: float) -> list[str]:
    """Return a warning if so much of an integral is in doubt."""
    text = (
        f"The mesh does not resolve {name}: its integral may be off by {doubt:.0%}. "
        "Use smaller cells where it changes."
    )
    return [text] if doubt > _OFF else []


def lost_source(name: str, source: Any, domain: Domain, degree: int) -> list[str]:
    """Hold the integral of a formula by the rule of this degree against its true one."""
    probe = Probe(source, domain)
    if isinstance(source, Sampled) or probe.functions or not probe.may_vary_in_a_cell:
        return []
    cells, *_ = cells_of(domain, is_steady=probe.is_steady)
    taken = by_rule(domain, cells.corners, probe, quadrature(domain.dimension + 1, degree))
    return lost_power(name, probe, cells, taken, domain)


def lost_power(name: str, probe: Probe, pieces: Simplices, taken: Any, domain: Domain) -> list[str]:
    """Hold the integral of the values that are `taken` against the true one."""
    true, doubt = probe.means(pieces)
    sums = [pieces.measures @ k for k in (true - taken, np.maximum(np.abs(true), np.abs(taken)))]
    error, size = domain.comm.allreduce(np.array(sums))
    # A jump within the cells costs a few per cent, as the border of a region does.
    return (
        unresolved(name, share) if size and (share := abs(error) / size) > 5 * _OFF + doubt else []
    )


def lost_region(
    name: str,
    region: Any,
    inside: Flags,
    domain: Domain,
    facets: tuple[Simplices, Indices] | None = None,
) -> list[str]:
    """Look for parts of a region that touch no cell, or none of the `facets`, `inside` it."""
    if isinstance(region, tuple):
        return []
    probe = Probe(region, domain, "scalar" if isinstance(region, Expr) else "condition")
    if not probe.may_vary_in_a_cell:
        return []
    if facets is None:
        cells, _, rows = cells_of(domain, is_steady=probe.is_steady)
        vertices, parts = cell_nodes(domain.p1), probe.means(cells, as_mask=True)[0][rows]
        parts *= domain.cell_volumes()
    else:
        vertices, parts = facets[1], probe.means(facets[0], as_mask=True)[0] * facets[0].measures
    if isinstance(domain, Broken):  # Cells also touch across a level.
        vertices = domain.vertex[vertices]
        domain = domain.unbroken
    is_reached = with_halo(domain.p1, summed(domain.p1, vertices[inside], 1.0)) > 0
    hit = np.flatnonzero(parts)
    lost = hit[~is_reached[vertices[hit]].any(axis=1)]
    missing, whole = domain.comm.allreduce(np.array([parts[lost].sum(), parts.sum()]))
    if missing <= _TIP * whole:
        return []
    place = domain.place(
        np.ones(len(lost), dtype=bool), domain.vertices()[vertices[lost]].mean(axis=1)
    )
    piece = "facet" if facets else "cell"
    return [
        f"A part of {name} is lost, since it holds the centre of no {piece}: {missing / whole:.1%} "
        f"of it, near {place}. Use a finer mesh, or one that follows its border."
    ]
