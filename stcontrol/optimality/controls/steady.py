"""A control that depends on x alone. A piece is a column of cells, or of a wall's facets."""

from typing import Any

import numpy as np
from mpi4py import MPI

from ...errors import InputError
from ...mesh.parallel.rows import Sparse
from ...mesh.slabs import place_keys, prisms
from ...problem.data import Kind
from ..measured import Flags
from ..probe import Probe
from ..unknowns import Array
from .grouping import Grouping
from .operator import LocalOperator, Operator, Shares, SpreadOperator


class Columns(SpreadOperator):
    """A piece has the measure of its column, so its costs still integrate over time."""

    is_scheduled, needs_layers = False, True

    def __init__(self, carrier: LocalOperator) -> None:
        domain = self.domain = carrier.domain
        if not (found := domain.has_plain_coordinates() and prisms(domain, carrier.vertices)):
            raise InputError(
                "steady=True has no meaning on this mesh, whose cells do not stand in columns over "
                "a mesh of Ω. Use box_mesh or cylinder_mesh, or Actuators with steps=1."
            )
        self.carrier, self.space, self.force = carrier, carrier.space, carrier.force
        self._numbers, self._count = found
        self._owned = slice(0 if domain.comm.rank else None)
        self.measures = self._sums(1.0)

    def spread(self, z: Array) -> Array:
        return np.asarray(self.table(np.broadcast_to(z, len(self.measures)))[0, self._numbers])

    def gathered(self, values: Array) -> Array:
        return self._sums(values) / self.measures

    def loads(self, shares: Shares) -> Sparse:
        return self.carrier.columns(np.ones(len(self._numbers)), self._numbers, self._count, shares)

    def centres(self) -> Array:
        return np.column_stack(list(map(self.gathered, self.carrier.centres().T)))

    def sample(self, name: str, datum: Any, kind: Kind = "scalar") -> Array:
        return self.gathered(self.carrier.sample(name, datum, kind))

    def bound(self, name: str, datum: Any, is_upper: bool) -> Array:
        """One that varies in time counts where it is tightest."""
        if Probe(datum, self.domain, "bound").is_steady:
            return self.sample(name, datum, "bound")
        sign, least = 1 if is_upper else -1, np.full(self._count, np.inf)
        np.minimum.at(least, self._numbers, sign * self.carrier.sample(name, datum, "bound"))
        self.domain.comm.Allreduce(MPI.IN_PLACE, least, op=MPI.MIN)
        return sign * least[self._owned] + 0.0

    def region(self) -> Flags:
        """A column that the border cuts counts if most of it is inside."""
        inside = self.gathered(self.carrier.region().astype(float)) > 0.5 + 1e-9
        if not self.domain.anywhere(inside):
            raise InputError(
                "control_region is empty for steady=True: it holds no place for most of the time. "
                "To act for a while, give the control a gain that depends on t."
            )
        return inside

    def grouping(self, sparsity: str) -> Grouping:
        raise InputError(
            f"sparsity={sparsity!r} has no meaning for steady=True, where mu already switches a "
            "place off for all times. Give that control sparsity='spacetime'."
        )

    def carried(self, source: Operator, z: Array) -> Array:
        return self.sample("control", source.function(z))

    def deviations(self, p: Array, h: Array | None = None) -> list[Array]:
        """They follow from the means in time over each corner of a column's foot."""
        corners = self.carrier.at_corners(p, h)
        keys = place_keys(self.domain, self.domain.vertices())[self.carrier.vertices.T]
        rising = np.sort(keys, axis=0)
        is_new = np.diff(rising, axis=0, prepend=rising[:1] - 1) > 0
        feet = rising.T[is_new.T].reshape(-1, len(keys) - 1).T
        means = np.array([self.gathered(np.mean(corners, axis=0, where=keys == k)) for k in feet])
        return list((means - means.mean(axis=0)) / np.sqrt(len(means) + 1))

    def shared_out(self, values: Array) -> Array:
        return self.carrier.shared_out(self.spread(values / self.measures) * self.carrier.measures)

    def _sums(self, values: Any) -> Array:
        own = np.bincount(self._numbers, self.carrier.measures * values, self._count).astype(float)
        return np.asarray(self.domain.comm.allreduce(own)[self._owned])
