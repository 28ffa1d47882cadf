"""The data of a problem on one mesh, as UFL or as a value for each cell."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl import Form
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from ..errors import InputError
from ..integration import supports
from ..integration.averages import assembled_means, averages
from ..integration.datum import Measured
from ..integration.layers import conducting
from ..integration.replacement import Integrator, with_each_datum
from ..integration.supports import Classes, Supports
from ..mesh.arrays.simplices import Array
from ..mesh.domain import Domain
from ..mesh.functions import field
from ..mesh.levels import marked
from ..mesh.markers import marked_cells, material_numbers
from ..mesh.pointwise import Formula
from ..problem import data
from ..problem.expressions import is_cellwise, with_numbers_apart, without_overflow
from ..problem.materials import ByMaterial
from ..problem.sampled import Sampled
from .lumping import on_prisms
from .measured import Flags, carried, on_grid, source_of

_SLIVER = 1e-9  # A smaller share of a cell is round-off.


class Region(NamedTuple):
    """The `shares` that it covers of some simplices. One that may cut them has an `indicator`."""

    shares: Array
    indicator: Expr | None = None


class MeshData:
    """Evaluates data on a mesh. Measured ones are carried over once. `given` has all results.

    A call returns a datum as it is at points. Forms take what `integrated` makes of that.
    A mesh that `is_coarse` only gives a start.
    """

    knows_cores = True  # Whether a bound that jumps in space goes by each actuator's core.

    def __init__(self, domain: Domain, *, is_coarse: bool = False) -> None:
        self.domain, self.cells = domain, supports.cells(domain)
        self._carried: dict[tuple[object, ...], tuple[Expr, object, object]] = {}
        self._materials: dict[tuple[object, ...], fd.Function] = {}
        self._measured: dict[fd.Function, Measured] = {}
        self.integrator = Integrator(domain, self._measured, is_hasty=is_coarse)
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
        if isinstance(datum, ByMaterial):
            return self._by_material(name, datum, kind, needed, lambda _: variables)
        if isinstance(datum, Sampled):
            value = here(datum, on_facets=False)
        else:
            value = data.evaluate(name, datum, kind=kind, **variables)
            given = {k for variable in variables.values() for k in extract_coefficients(variable)}
            if functions := [k for k in extract_coefficients(value) if k not in given]:
                value = _replaced(name, value, {k: here(k, on_facets=on_facets) for k in functions})
        data.check_shape(name, value.ufl_shape, kind, [self.domain.dimension])
        self.given.append(value := with_numbers_apart(value))
        return without_overflow(value) if "u" in variables else value

    def of_the_state(
        self,
        name: str,
        datum: Any,
        u: Expr,
        arguments: Callable[[Any], tuple[str, ...]],
        kind: data.Kind = "scalar",
        needed: Flags | None = None,
        on_facets: bool = False,
    ) -> Expr:
        """Return a datum that may depend on u. `arguments` says what a function takes."""
        symbols = {"u": u, "x": self.domain.x, "t": self.domain.t}

        def variables(function: Any) -> dict[str, Expr]:
            return {key: symbols[key] for key in arguments(function)}

        if isinstance(datum, ByMaterial):
            return self._by_material(name, datum, kind, needed, variables)
        return self(name, datum, kind=kind, needed=needed, on_facets=on_facets, **variables(datum))

    def integrated(self, name: str, value: Expr, *where: Any, **how: Any) -> Expr:
        """Return an expression that the rule for data integrates. See `Integrator.replaced`."""
        return self.integrator.replaced(name, value, *where, **how)

    @contextmanager
    def in_full(self) -> Iterator[None]:
        """Integrate in full also on a coarse mesh, as for the shapes that all else hangs on."""
        is_hasty, self.integrator.is_hasty = self.integrator.is_hasty, False
        yield
        self.integrator.is_hasty = is_hasty

    def is_rough(self, name: str, value: Expr, on: Supports, least: float) -> Flags:
        """Return on which simplices that changes it."""
        return self.integrator.is_rough(name, value, on, least)

    def averaged(self, value: Expr, on: Supports, u: Expr = 0) -> Expr:
        """Return an integrated expression with one value on each simplex for all that is not u."""
        state = extract_coefficients(ufl.as_ufl(u))

        def change(datum: Expr) -> Expr:
            def work() -> fd.Function:
                return on.function(slice(None), assembled_means(datum, on))

            key = Formula(datum).signature
            return datum if is_cellwise(datum) else self.integrator.once(work, "mean", key, on)

        return with_each_datum(value, lambda k: k not in state, change)

    def by_prisms(self, name: str, value: Expr) -> Expr:
        """Return a datum with one value on each prism, or on each cell if there are none."""
        if is_cellwise(value):
            return value
        return on_prisms(self.domain, self.integrated(name, value, self.cells, fit="plain mean"))

    def conducting(self, name: str, law: Expr) -> Expr:
        """Return a diffusion as the forms take it."""
        return conducting(self.integrator, name, law, self.cells)

    def means(
        self,
        name: str,
        datum: Any,
        on: Supports,
        kind: data.Kind = "scalar",
        within: Expr | None = None,
        classes: Classes | None = None,
        **options: Any,
    ) -> Array:
        """Return the mean of a datum on each simplex. See `averages`, and a call's `options`.

        A bound is taken at the centre, since a large part of it would swamp the rest.
        """
        if kind == "bound":
            return self.at_centres(name, datum, on, kind, **options)
        values = averages(self.integrator, name, self(name, datum, **options), on, within, classes)
        chosen = slice(None) if classes is None else classes.first
        return checked_values(name, values, kind, self.domain, lambda: on.centres()[chosen])

    def at_centres(
        self, name: str, datum: Any, on: Supports, kind: data.Kind = "scalar", **options: Any
    ) -> Array:
        """Return its value at the centre of each."""
        value = self(name, datum, kind=kind, **options)
        if isinstance(datum, Sampled):  # Its values at the vertices would blur a step.
            values = on_grid(datum, on.centres()[:, : len(datum.axes)])
        else:
            values = assembled_means(value, on, 1)
        return checked_values(name, values, kind, self.domain, on.centres)

    def indicator(self, name: str, region: Any) -> Expr:
        """Return 1 where a function of (x, t) gives a true condition, and 0 elsewhere."""
        *x, t = ufl.SpatialCoordinate(self.domain.mesh) + fd.Constant(self.domain.nudge)
        holds = self(name, region, kind="condition", x=ufl.as_vector(x), t=t)
        return ufl.conditional(holds, 1.0, 0.0)

    def region(self, name: str, region: Any, on: Supports, **options: Any) -> Region:
        """Return a region that is no list of markers, or a list on the cells. It is not empty."""
        if isinstance(region, tuple):
            inside = self._by_markers(lambda mesh: marked_cells(name, mesh, region)) > 0.5
            found = Region(inside.astype(float))
        else:
            found = self._covered(name, region, on, options)
        if not self.domain.anywhere(found.shares > 0):
            piece = "cell" if on.face is None else "facet on which the control acts"
            raise InputError(f"{name} is empty: it covers no part of any {piece}")
        return found

    def _covered(self, name: str, region: Any, on: Supports, options: dict[str, Any]) -> Region:
        if isinstance(region, Expr | Sampled):
            inside = ufl.conditional(self(name, region, **options) > 0.5, 1.0, 0.0)
        else:
            inside = self.indicator(name, region)
        shares = np.clip(averages(self.integrator, name, inside, on), 0, 1)
        shares = np.where(np.abs(shares - shares.round()) < _SLIVER, shares.round(), shares)
        return Region(shares, inside if self.domain.anywhere(shares % 1 > 0) else None)

    def _by_markers(self, values: Callable[[fd.MeshGeometry], Any]) -> Array:
        """Return on each owned cell what this function finds from a mesh's cell markers."""
        if (source := marked(self.domain.unbroken)) is None:
            return np.asarray(values(self.domain.mesh), dtype=float)
        own = field(source.dg0, values(source.mesh))
        return np.asarray(carried("markers", own, self.domain, None, on_facets=False).dat.data_ro)

    def _by_material(
        self,
        name: str,
        datum: ByMaterial,
        kind: data.Kind,
        needed: Flags | None,
        variables: Callable[[Any], dict[str, Expr]],
    ) -> Expr:
        """Numbers become one DG0 Function. Else each cell sees only its own formula."""
        domain, keys = self.domain, tuple(datum)
        if keys not in self._materials:
            found = self._by_markers(lambda mesh: material_numbers(name, mesh, keys))
            self._materials[keys] = field(domain.dg0, np.rint(found))
        places, values = self._materials[keys], []
        for place, (key, own) in enumerate(datum.items()):
            inside = None
            if own is None:  # A material at rest.
                own = (0.0,) * domain.dimension
            elif not isinstance(own, float | tuple):
                inside = domain.cell_load((places.dat.data_ro == place) * 1.0) > 0
                inside = inside if needed is None else inside & needed
            label = f"{name}[{key!r}]"
            values.append(self(label, own, kind=kind, needed=inside, **variables(own)))
        if any(k.ufl_shape for k in values):
            values = [k if k.ufl_shape else k * ufl.Identity(domain.dimension) for k in values]
        if all(own is None or isinstance(own, float | tuple) for own in datum.values()):
            shape = values[0].ufl_shape
            entries = Formula(*(k[index] for k in values for index in np.ndindex(shape)))
            table = entries(np.zeros((0, 1)), {}).reshape(len(values), *shape)
            rows = table[places.dat.data_ro.astype(int)]
            self.given.append(value := field(domain.space(shape, is_cellwise=True), rows))
            return value
        return _chosen(places, values)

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
            if source := source_of(datum, value, self.domain):
                self._measured[value] = source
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


def _chosen(places: Expr, values: Sequence[Expr], first: int = 0) -> Expr:
    """Return the value with this place in the list. Halving it keeps the expression shallow."""
    if not (half := len(values) // 2):
        return values[0]
    sides = _chosen(places, values[:half], first), _chosen(places, values[half:], first + half)
    return ufl.conditional(ufl.lt(places, first + half - 0.5), *sides)


def _replaced(name: str, value: Expr, functions: dict[fd.Function, Expr]) -> Expr:
    try:
        return ufl.replace(value, functions)
    except ValueError as error:
        raise InputError(
            f"{name}: {error} Interpolate the derivatives of a Function on its own mesh first."
        ) from None
