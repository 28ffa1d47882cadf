"""The amplitudes of all intervals, given the control of one slab."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..mesh.arrays.simplices import Array, Indices
from ..mesh.domain import Domain
from ..optimality.controls.actuators import interval_ends
from ..optimality.controls.few import Few
from ..optimality.system import System
from ..problem.problem import Problem, controls, sparsity_of


@dataclass(frozen=True)
class Intervals:
    """For each amplitude: the `piece` of one slab that it repeats, its `first` slab and the `last`.

    That is the first beyond it. `times` has the ends of each part's intervals, and `parts` its
    amplitudes among all.
    """

    piece: Indices
    first: Indices
    last: Indices
    few: Few
    times: list[Array]
    parts: list[slice]

    @classmethod
    def of(
        cls, problem: Problem, system: System, domain: Domain, levels: Array
    ) -> "Intervals | None":
        """Return those on a mesh with these levels, if all intervals end at one."""
        own, pieces = Few.of(system.control.penalty, slice(None)), 0
        columns, extents, times, parts = list[Any](), list[Array](), list[Array](), list[slice]()
        for part in system.control.operator.parts:
            control: Any = controls(problem)[part.number]
            times.append(ends := interval_ends(control.steps, domain, levels))
            slabs = np.searchsorted(levels, ends - domain.slack)
            if np.abs(levels[slabs] - ends).max() > domain.slack or not np.diff(slabs).all():
                return None
            interval, shape = np.indices((len(ends) - 1, len(control.shapes))).reshape(2, -1)
            start, piece = parts[-1].stop if parts else 0, pieces + shape
            is_by_time = sparsity_of(problem, control) == "time"
            group = np.where(own.groups[piece] < 0, -1, start + (interval if is_by_time else shape))
            parts.append(slice(start, start + len(piece)))
            columns.append([piece, slabs[interval], slabs[interval + 1], group])
            extents.append(np.sqrt(np.diff(ends))[interval] if is_by_time else own.extents[piece])
            pieces += len(control.shapes)
        piece, first, last, groups = np.hstack(columns)
        few = replace(own.of_pieces(piece), groups=groups, extents=np.concatenate(extents))
        few = replace(few, measures=levels[last] - levels[first])
        return cls(piece, first, last, few, times, parts)

    def by_slab(self, y: Array) -> Array:
        """Return the control of each slab."""
        slabs = np.arange(self.last.max())[:, None]
        acts, unknown = np.nonzero((self.first <= slabs) & (slabs < self.last))
        table = np.zeros((len(slabs), self.piece.max() + 1))
        table[acts, self.piece[unknown]] = y[unknown]
        return table

    def summed(self, table: Array) -> Array:
        """Return the transpose of that: for each amplitude the sum over its slabs."""
        spans = zip(self.first, self.last, self.piece, strict=True)
        return np.array([table[first:last, piece].sum() for first, last, piece in spans])
