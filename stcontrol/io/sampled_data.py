"""Data as the releases up to 0.3.0 took them, for the identities in their checkpoints.

Forms took data at the points of their rules. Regions, gains, μ and bounds counted by their values
at the centres. None of this may change.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from ufl.core.expr import Expr

from ..integration.averages import assembled_means
from ..integration.supports import Classes, Supports
from ..mesh.arrays.simplices import Array
from ..optimality.measured import Flags
from ..optimality.mesh_data import MeshData, Region
from ..problem.data import Kind
from ..problem.sampled import Sampled


class AtCentres(MeshData):
    """Those of 0.1.0 and 0.2.0."""

    knows_cores = False

    def integrated(self, name: str, value: Expr, *_: Any, **__: Any) -> Expr:
        return value

    def averaged(self, value: Expr, on: Supports, u: Expr = 0) -> Expr:
        return value

    def by_prisms(self, name: str, value: Expr) -> Expr:
        return value

    def conducting(self, name: str, law: Expr) -> Expr:
        return law

    def is_rough(self, name: str, value: Expr, on: Supports, least: float) -> Flags:
        return np.zeros(len(on.corners), dtype=bool)

    def means(
        self,
        name: str,
        datum: Any,
        on: Supports,
        kind: Kind = "scalar",
        within: Expr | None = None,
        classes: Classes | None = None,
        **options: Any,
    ) -> Array:
        values = self.at_centres(name, datum, on, kind, **options)
        return values if classes is None else values[classes.first]

    def _covered(self, name: str, region: Any, on: Supports, options: dict[str, Any]) -> Region:
        if isinstance(region, Expr | Sampled):
            return Region((self.means(name, region, on, **options) > 0.5).astype(float))
        return Region((assembled_means(self.indicator(name, region), on, 1) > 0.5).astype(float))


class WithShapes(AtCentres):
    """Those of 0.3.0, which took the means of the actuators' shapes, to a few per cent."""

    knows_cores = True

    @contextmanager
    def in_full(self) -> Iterator[None]:
        """Let `means` be the true ones."""
        vars(self)["means"] = MeshData(self.domain).means
        yield
        del vars(self)["means"]
