"""What a datum depends on, and whether it jumps."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from .. import arguments
from ..backend.versions import coordinate_count
from ..mesh.calculus import joined
from ..mesh.domain import Domain
from ..mesh.pointwise import Formula
from ..problem import data
from ..problem.components import reaction_entries
from ..problem.expressions import is_cellwise
from ..problem.materials import ByMaterial, leaves
from ..problem.sampled import Sampled
from .mesh_data import MeshData


class Probe:
    """A checked scalar datum of x or (x, t)."""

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
        self._formula = Formula(value)
        self.functions = [k for k in self._formula.functions if k.ufl_element().family() != "Real"]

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


def has_varying_data(reaction: Any, domain: Domain, count: int = 1) -> bool:
    """Return whether a reaction of so many components holds a datum that varies within a cell."""
    u = joined([ufl.variable(fd.Constant(1)) for _ in range(count)])
    symbols = {"u": u, "x": domain.x, "t": domain.t}
    every = (k for own in reaction_entries(reaction, count) for k in leaves(own) if k is not None)
    values = (
        data.evaluate("reaction", k, **{key: symbols[key] for key in data.reaction_variables(k)})
        for k in every
    )
    return not all(is_cellwise(k) or arguments.is_constant(k) for k in values)
