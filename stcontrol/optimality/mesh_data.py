"""The data of a problem on one mesh, as UFL or as a value for each cell."""

from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import Form
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from ..errors import InputError
from ..mesh.arrays.simplices import Array
from ..mesh.domain import Domain
from ..mesh.markers import marked_cells
from ..problem import data
from ..problem.expressions import with_numbers_apart
from ..problem.sampled import Sampled
from .measured import Flags, carried, on_grid


class MeshData:
    """Evaluates data on a mesh. Measured ones are carried over once. `given` has all results.

    With `only_centres`, actuators do not look at their data within the cells.
    """

    def __init__(self, domain: Domain, *, only_centres: bool = False) -> None:
        self.domain, self.only_centres = domain, only_centres
        self._carried: dict[tuple[object, ...], tuple[Expr, object, object]] = {}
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
        here = partial(self._here, name, needed=needed, is_bound=kind == "bound")
        if isinstance(datum, Sampled):
            value = here(datum, on_facets=False)
        else:
            value = data.evaluate(name, datum, kind=kind, **variables)
            given = {k for variable in variables.values() for k in extract_coefficients(variable)}
            if functions := [k for k in extract_coefficients(value) if k not in given]:
                value = _replaced(name, value, {k: here(k, on_facets=on_facets) for k in functions})
        data.check_shape(name, value.ufl_shape, kind, [self.domain.dimension])
        self.given.append(value := with_numbers_apart(value))
        return value

    def at_centres(
        self, name: str, datum: Any, kind: data.Kind = "scalar", **variables: Expr
    ) -> Array:
        """Return the value at the centre of each owned cell."""
        domain, value = self.domain, self(name, datum, kind=kind, **variables)
        if isinstance(datum, Sampled):  # Its values at the vertices would blur a mask.
            values = on_grid(datum, domain.centres()[:, : len(datum.axes)])
        else:
            values = np.array(fd.Function(domain.dg0).interpolate(value).dat.data_ro)
        return checked_values(name, values, kind, domain, domain.centres)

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
        on_facets: bool,
        is_bound: bool,
    ) -> Expr:
        key = id(datum), id(needed), on_facets, is_bound
        if key not in self._carried:  # The entry holds both, so that their ids stay theirs.
            value = carried(
                name, datum, self.domain, needed, on_facets=on_facets, is_bound=is_bound
            )
            self._carried[key] = value, datum, needed
        return self._carried[key][0]


def checked_values(
    name: str, values: Array, kind: data.Kind, domain: Domain, centres: Callable[[], Array]
) -> Array:
    """Return a datum's values on some pieces. Only those of a bound may be infinite."""
    if domain.anywhere(is_bad := np.isnan(values) if kind == "bound" else ~np.isfinite(values)):
        fault = "NaN" if kind == "bound" else "NaN or infinity"
        raise InputError(f"{name} evaluates to {fault} near {domain.place(is_bad, centres())}")
    if kind == "bound":
        return np.where(np.abs(values) > data.INFINITE, np.copysign(np.inf, values), values)
    return values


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
