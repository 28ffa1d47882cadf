"""Whether the laws that depend on u are in range at the vertices, and how much they change."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from ..mesh.calculus import apart, joined
from ..mesh.vertex_values import evaluator
from .component import Component
from .laws import qualities
from .measured import Flags
from .unknowns import Array

# A step may change c and κ by a factor of two, in the mean. Then their tangents are still of use.
_MILD = math.log(2)
# A law's slope counts against its value plus this share of its mean, so that a zero is not sharp.
_FLOOR = 0.02
# A linear function on a simplex lies within about so many standard deviations of its mean.
_HALF_RANGE = 2.5


class _Test(NamedTuple):
    """A column that is not zero where a law `lacks` a quality."""

    name: str
    lacks: str


class Ranges:
    """A state is an array that is measured from the offsets. A vertex counts for each material."""

    def __init__(self, components: Sequence[Component], space: fd.FunctionSpace) -> None:
        self._domain = domain = components[0].domain
        self._components, self._state = components, fd.Function(space)
        whole = joined([c.offset + u for c, u in zip(components, apart(self._state), strict=True)])
        self._masses = domain.cell_load(1.0)
        flags: list[Expr] = []
        self._tests: list[_Test] = []
        entries: list[Expr] = []
        is_positive: list[bool] = []
        for c in components:
            for name, law in c.transport.varying(whole).present():
                entries += (
                    apart(law) if name == "velocity" else [ufl.tr(law) if law.ufl_shape else law]
                )
                is_positive += [name != "velocity"] * (len(entries) - len(is_positive))
                size = sum(abs(law[index]) for index in np.ndindex(law.ufl_shape))
                tests = {"finite": ufl.lt(size, 1e300)} | (
                    {} if name == "velocity" else qualities(law)
                )
                flags += [ufl.conditional(holds, 0.0, 1.0) for holds in tests.values()]
                self._tests += [_Test(name + c.index, quality) for quality in tests]
        self._flags: Callable[[], Array] = evaluator(domain, ufl.as_vector(flags))
        self._values: Callable[[], Array] = evaluator(domain, ufl.as_vector(entries))
        self._is_positive = np.array(is_positive)

    def values(self, u: Array) -> Array:
        """Return a column for each c, each entry of a β, and the trace of each κ."""
        self._state.dat.data_wo.reshape(-1)[:] = u
        return self._values()

    def is_mild(self, u: Array, du: Array, sizes: Array) -> bool:
        """Return whether a step stays in range, and changes c and κ but little where it goes."""
        if not self.holds(u + du):
            return False
        before, after = (self.values(k)[:, self._is_positive] for k in (u, u + du))
        weights = self._masses * np.sum((du.reshape(-1, len(sizes)) / sizes) ** 2, axis=1)
        excess = weights @ (np.log(after / before) ** 2 - _MILD**2)
        return bool(np.all(self._domain.comm.allreduce(excess) <= 0))

    def sharpness(self, u: Array, span: Array) -> float:
        """Return the most that log c or log κ would change over this span, at its slope at u."""
        share, comm = 1e-3, self._domain.comm
        before, after = (self.values(k)[:, self._is_positive] for k in (u, u + share * span))
        is_sound = (before > 0) & np.isfinite(after)
        before, after = (np.where(is_sound, k, 0) for k in (before, after))
        means = comm.allreduce(self._masses @ before) / self._domain.volume
        slopes = np.divide(after - before, before + _FLOOR * means, where=is_sound, out=0 * before)
        return self._domain.largest(slopes) / share

    def roughness(self, u: Array, sizes: Array) -> float:
        """Return by which share c or κ bends within a cell, in the mean over where u changes."""
        domain, ranges = self._domain, []
        for column in u.reshape(-1, len(self._components)).T:
            spread = (
                domain.cell_squares(column) / domain.cell_volumes() - domain.cell_means(column) ** 2
            )
            ranges.append(domain.cell_load(np.sqrt(np.maximum(spread, 0))) / self._masses)
        half = _HALF_RANGE * np.column_stack(ranges)
        below, at, above = (
            self.values(u + k * half.ravel())[:, self._is_positive] for k in (-1, 0, 1)
        )
        weights = self._masses * (half / sizes).sum(axis=1)
        bends, total = (
            domain.comm.allreduce(weights @ np.nan_to_num(k, posinf=0, neginf=0))
            for k in (np.abs(below + above - 2 * at), at)
        )
        return float(np.max(bends / np.where(total > 0, total, 1), initial=0))

    def holds(self, u: Array) -> bool:
        """Return whether all laws are in range."""
        return not self._domain.anywhere(self._failures(u))

    def fault(self, u: Array) -> str | None:
        """Say which law is out of range, where, and at what u."""
        domain = self._domain
        offsets = np.column_stack([np.full(domain.owned, c.nodal_offset) for c in self._components])
        whole = offsets + u.reshape(offsets.shape)
        for test, is_bad in zip(self._tests, self._failures(u).T, strict=True):
            if place := domain.place(is_bad):
                state = ", ".join(
                    f"{k:.6g}" for k in domain.comm.allreduce(whole[is_bad][:1].tolist())[0]
                )
                state = f"({state})" if whole.shape[1] > 1 else state
                return f"{test.name} is not {test.lacks} near {place}, at u = {state}"
        return None

    def _failures(self, u: Array) -> Flags:
        self._state.dat.data_wo.reshape(-1)[:] = u
        return np.asarray(self._flags() != 0)
