"""The data of a problem on one mesh, as UFL or as a value for each cell."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import Form
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from ..errors import InputError
from ..mesh.domain import Domain
from ..mesh.markers import marked_cells
from ..mesh.simplices import Array
from ..problem import data
from ..problem.expressions import with_numbers_apart
from ..problem.sampled import Sampled
from .measured import Flags, carried, on_grid


class MeshData:
    """Evaluates data on a mesh. Measured ones are carried over once. `given` has all results."""

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self._carried: dict[tuple[int, int, bool], tuple[Expr, object, object]] = {}
        self.given: list[Expr] = []

    @property
    def has_measured(self) -> bool:
        """Whether a Function or a Sampled array has been among the data."""
        return bool(self._carried)

    def __call__(
        self,
        name: str,
        datum: Any,
        *,
        kind: data.Kind = "scalar",
        needed: Flags | None = None,
        on_facets: bool = False,
        **variables: Expr,
    ) -> Expr:
        """Return the datum for these `variables`, by default (x, t).

        Measured data must cover the `needed` vertices, by default all. `on_facets` says that the
        result is only integrated over facets.
        """
        variables = variables or {"x": self.domain.x, "t": self.domain.t}
        if isinstance(datum, Sampled):
            value = self._here(name, datum, needed)
        else:
            value = data.evaluate(name, datum, kind=kind, **variables)
            given = {k for variable in variables.values() for k in extract_coefficients(variable)}
            if functions := [k for k in extract_coefficients(value) if k not in given]:
                here = {k: self._here(name, k, needed, on_facets=on_facets) for k in functions}
                value = _replaced(name, value, here)
        data.check_shape(name, value.ufl_shape, kind, [self.domain.dimension])
        self.given.append(value := with_numbers_apart(value))
        return value

    def at_centres(self, name: str, datum: Any, only: Any = None, **variables: Expr) -> Array:
        """Return the value at the centre of each owned cell, or `only` at (cells, their subset)."""
        domain, (cells, subset) = self.domain, only or (slice(None), None)
        value = self(name, datum, **variables)
        if isinstance(datum, Sampled):  # Its values at the vertices would blur a mask.
            return on_grid(datum, domain.centres()[cells, : len(datum.axes)], domain)
        values = fd.Function(domain.dg0).interpolate(value, subset=subset).dat.data_ro[cells]
        if domain.anywhere(is_bad := ~np.isfinite(values)):
            place = domain.place(is_bad, domain.centres()[cells])
            raise InputError(f"{name} evaluates to NaN or infinity near {place}")
        return np.array(values)

    def indicator(self, name: str, region: Any) -> Expr:
        """Return 1 where a function of (x, t) gives a true condition, and 0 elsewhere."""
        *x, t = ufl.SpatialCoordinate(self.domain.mesh) + fd.Constant(self.domain.nudge)
        holds = self(name, region, kind="condition", x=ufl.as_vector(x), t=t)
        return ufl.conditional(holds, 1.0, 0.0)

    def region(self, name: str, region: Any) -> Flags:
        """Return which owned cells belong to a region, which may not be empty."""
        domain = self.domain
        if isinstance(region, tuple):
            inside = marked_cells(name, domain.mesh, region)
        elif isinstance(region, Expr | Sampled):
            inside = self.at_centres(name, region) > 0.5
        else:
            flags = fd.Function(domain.dg0).interpolate(self.indicator(name, region))
            inside = flags.dat.data_ro > 0.5
        if not domain.anywhere(inside):
            raise InputError(f"{name} is empty: it holds the centre of no cell of this mesh")
        return inside

    def _here(
        self,
        name: str,
        datum: fd.Function | Sampled,
        needed: Flags | None,
        *,
        on_facets: bool = False,
    ) -> Expr:
        key = id(datum), id(needed), on_facets
        if key not in self._carried:  # The entry holds both, so that their ids stay theirs.
            value = carried(name, datum, self.domain, needed, on_facets=on_facets)
            self._carried[key] = value, datum, needed
        return self._carried[key][0]


def assembled(form: Form, domain: Domain) -> Array:
    """Return a linear form at the owned vertices. UFL drops the test function if it is zero."""
    return np.asarray(fd.assemble(form).dat.data_ro) if form.arguments() else np.zeros(domain.owned)


def _replaced(name: str, value: Expr, functions: dict[fd.Function, Expr]) -> Expr:
    try:
        return ufl.replace(value, functions)
    except ValueError as error:
        raise InputError(
            f"{name}: {error} Interpolate the derivatives of a Function on its own mesh first."
        ) from None
