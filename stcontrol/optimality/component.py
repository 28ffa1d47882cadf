"""The data of one component on one mesh, as UFL, and the rules that integrate them."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, cast

import firedrake as fd
import numpy as np
import ufl
from ufl import Form
from ufl.core.expr import Expr

from .. import arguments
from ..backend.numbering import summed
from ..errors import InputError
from ..integration import supports
from ..integration.averages import DEGREE, degree_for
from ..integration.fits import Fit
from ..mesh.broken import Broken
from ..mesh.calculus import apart, joined, time_derivative, upright
from ..mesh.domain import Face
from ..mesh.functions import field
from ..mesh.refinement.thinning import is_thinned
from ..problem.conditions import Dirichlet, Neumann, Robin
from ..problem.controls import ControlKind, InitialControl
from ..problem.data import reaction_variables
from ..problem.expressions import is_cellwise, plain
from ..problem.problem import Part
from . import lumping, offset, upwind, viscosity
from .laws import Laws, outflow, within_range
from .measured import Flags
from .mesh_data import MeshData, assembled
from .offset import Known
from .probe import Probe
from .transport import Transport
from .unknowns import Array
from .walls import Penalised, Wall, find_walls, with_controlled_values

_ON_THE_WAY = 3  # Gauss's rule of so many nodes has the degree 5 of that for data.
# A value at the vertices follows a datum up to this roughness: a bell with σ of one cell.
_AT_VERTICES = 0.3
_OF_THE_HEAT = 0.008  # Initial values stay if they miss less of it, as those of a front do.
# That of a Dirichlet wall with a control. u misses its value by about the inverse share.
_BIOT = 1e7
# The polygon of a round wall lets in about this share of a flow along it.
_POLYGON_INFLOW = 0.05


class Component:
    """Numbers are Constants, so that new values compile no new kernels.

    `dx` and `ds` are exact for products of two P1 functions. `dx_data` and `ds_data` serve data.
    `observed` is χ, with the values `is_observed` on the cells. Without diffusion there are no
    `walls`, but there may be `inlets`.
    A Dirichlet wall on which one of its `controls` acts holds by a Robin term, with α = `penalty`.
    `aims` are what further costs ask of u, and count as its targets do.
    `Coefficients` sets `dx_reaction`, `drift` and `viscosity`. `index` follows the name of a datum.
    `transport` has the laws at the `start`: the initial state of all components, at every time.

    A control has one value on each simplex, and so has its gain. Data that it may balance then take
    their means too: those of the cells if it `has_cell_means`, and those of a wall whose α varies.
    Lumping does that by itself. `deviations` say how far the targets are from their linear fits.

    The unknown is u less the `offset`. So are the initial, wall and target values here, and a
    reaction adds it back. With `from_zero` the offset is zero.
    """

    def __init__(
        self,
        part: Part,
        data: MeshData,
        index: str = "",
        from_zero: bool = False,
        start: Expr | None = None,
        controls: Sequence[ControlKind] = (),
        aims: Sequence[Known] = (),
        has_cell_means: bool = False,
    ) -> None:
        self.part, self.datum, self.index, domain = part, data, index, data.domain
        self.domain, self.walls = domain, find_walls(part.conditions, domain)
        self._wall_data: dict[str, Expr] = {}
        self.degree = degree_for(domain.dimension + 2)
        self.dx, self.dx_data = (fd.dx(domain=domain.mesh, degree=k) for k in (2, self.degree))
        self.ds_data = fd.ds(domain=domain.mesh, degree=DEGREE)
        self.ds = self.ds_data(degree=2) if domain.has_plain_coordinates() else self.ds_data
        controlled_walls = [marker for control in controls for marker in control.walls]
        self._has_cell_means = has_cell_means
        self._has_facet_means = bool(controlled_walls) and not lumping.is_lumped(domain)
        is_prepared = any(isinstance(control, InitialControl) for control in controls)
        self.transport = Transport(part, data, start, has_cellwise_capacity=is_prepared)
        self.transport.check_data(self.dx_data)
        self.transport.check_sizes()
        self.dx_reaction = self.dx
        self.drift: fd.Function | None = None
        self.viscosity: Callable[[Laws], Expr] | None = None
        self.added_diffusion: Expr | None = None
        self.leaning: float | Array = 0.0
        self.course: Expr | None = ufl.unit_vector(domain.dimension, domain.dimension + 1)
        self._reaction: Expr = ufl.zero()
        self.inlets: list[Wall] = []
        if part.is_without_diffusion:
            self.walls, self.inlets = [], self._inlets(self.walls)
        self.penalty = fd.Constant(_BIOT * self.conductance)
        self.walls = with_controlled_values(self.walls, controlled_walls, domain, self.penalty)

        self.initial = self._end_datum("initial", part.initial, "start")
        self.target = data("target", 0 if part.target is None else part.target)
        self.source = self.in_forms("source", data("source", part.source))
        within = None
        self.is_observed: Any = float(part.target is not None)
        self.observed: Expr = 1 if self.is_observed else fd.Constant(0)
        self.target_weight: Any = 1.0
        if part.observation_region is not None and part.target is not None:
            region = part.observation_region
            self.is_observed, within = data.region("observation_region", region, data.cells)
        if part.target is not None and not (
            isinstance(part.target_weight, float) and part.target_weight == 1
        ):
            self.target_weight = data.means(
                "target_weight", part.target_weight, data.cells, within=within
            )
            if place := domain.place(self.target_weight < 0, domain.centres()):
                raise InputError(f"target_weight is negative near {place}")
            self.is_observed = self.is_observed * self.target_weight
        if isinstance(self.is_observed, np.ndarray):
            self.observed = field(domain.dg0, self.is_observed)
        self.terminal_target: Expr | None = None
        if part.terminal_target is not None:
            self.terminal_target = self._end_datum("terminal_target", part.terminal_target, "end")
        self.terminal_weight = fd.Constant(part.final_weight)

        self.given, self.wanted = self._given(), self._wanted() + list(aims)
        self._from_zero = from_zero
        self.nodal_offset = self._suggested_offset()
        self.offset: Expr = (
            field(domain.p1, self.nodal_offset)
            if self.has_varying_offset
            else fd.Constant(self.nodal_offset)
        )
        self._given_initial, self.deviations = self.initial, dict[str, Expr]()
        self._least = _AT_VERTICES if self.is_causal else 1
        first = supports.facets(domain, "start", None)
        self.initial = data.integrated("initial", self.initial, first, None, "linear", self._least)
        self.initial = self.initial - self.offset
        if part.target is not None:
            self.target = self._fitted("target", self.target, data.cells, within)
        if self.terminal_target is not None:
            last = supports.facets(domain, "end", None)
            self.terminal_target = self._fitted("terminal_target", self.terminal_target, last)

    @property
    def has_varying_offset(self) -> bool:
        """Whether the offset is a Function, and no Constant."""
        return isinstance(self.nodal_offset, np.ndarray)

    @cached_property
    def spread(self) -> float:
        """How far its initial, wall and target values lie from its offset."""
        low, high = offset.span(self.domain, self.given + self.wanted, self.nodal_offset)
        return max(-low, high, 0)

    def base(self, known: list[Known]) -> float | Array:
        """Return the affine function that these data follow, or else a constant."""
        if self._from_zero:
            return 0.0
        found = offset.trend(self.domain, known)
        return self.level if found is None else found

    def in_forms(self, name: str, value: Expr, wall: Wall | None = None, u: Expr = 0) -> Expr:
        """Return a source or a reaction as the forms take it, or a datum of a wall."""
        on, has_means = self.datum.cells, self._has_cell_means
        if wall is not None:
            on = supports.facets(self.domain, "wall", wall.marker)
            has_means = self._has_facet_means and wall.has_varying_exchange(self.domain)
        value = self.datum.integrated(name, value, on)
        return self.datum.averaged(value, on, u) if has_means else value

    def varying(self, state: Expr) -> Laws:
        """Return the laws that depend on the state, as the scheme has them."""
        laws = self.transport.varying(state)
        guarded = {k: within_range(law) for k, law in laws.present() if k != "velocity"}
        if self.viscosity is not None:
            added, own = self.viscosity(laws), guarded.get("diffusion", ufl.zero())
            guarded["diffusion"] = own + added * (
                ufl.Identity(own.ufl_shape[0]) if own.ufl_shape else 1
            )
        return laws._replace(**guarded)

    def gained_capacity(self, initial: Sequence[Expr], state: Expr) -> Laws:
        """Return the mean of c on the straight way between two states, less c at the `start`."""
        if "capacity" not in self.transport.of_the_state or self.is_causal:
            return Laws()
        mean = 0
        for node, weight in zip(*np.polynomial.legendre.leggauss(_ON_THE_WAY), strict=True):
            share, pairs = float(node + 1) / 2, zip(initial, apart(state), strict=True)
            between = joined([first + share * (last - first) for first, last in pairs])
            mean += float(weight) / 2 * self.varying(between).capacity
        return Laws(capacity=mean - self.transport.capacity)

    def rule(self, name: str) -> ufl.Measure:
        """Return the measure for one of the laws."""
        if self.transport.is_number(name):
            return self.dx
        return self.dx if is_cellwise(getattr(self.transport, name)) else self.dx_data

    @property
    def is_causal(self) -> bool:
        """Whether `stored_heat` has its initial value, and ∂t along the cells' edges."""
        return isinstance(self.domain, Broken)

    def lump(self, domain: Broken, reaction: Expr) -> None:
        """Set what the scheme "causal" needs, given this component's R(u)."""
        self._reaction, self.leaning = reaction, viscosity.leaning(domain, self.transport)
        if (velocity := domain.mesh_velocity) is not None:
            space = domain.space((domain.dimension + 1,), is_cellwise=True)
            self.course = field(space, np.pad(-velocity, [(0, 0), (0, 1)]))
        elif domain.edges is not None:
            self.course = None
        if "velocity" in self.transport.of_the_state:
            self.viscosity = viscosity.varying_viscosity(domain, self.transport)
        else:
            self.added_diffusion = viscosity.fixed_viscosity(domain, self.transport)

    def rate_of(self, u: Expr) -> Expr:
        """Return ∂t u, less its part along the cell's edge if `stored_heat` has that."""
        is_whole = not isinstance(self.course, fd.Function)
        return time_derivative(u) if is_whole else ufl.dot(self.course, ufl.grad(u))

    def in_cells(self, integrand: Expr) -> Form:
        """Return the integral over Q of a term of the reaction, by the scheme's rule."""
        if not lumping.is_lumped(self.domain):
            return integrand * self.dx_reaction
        dx = self.dx(degree=1) if lumping.has_cellwise_data(integrand) else self.dx_data
        return lumping.lumped(self.domain, integrand) * dx

    def _slope(self, datum: Expr, partners: Sequence[Expr] = ()) -> Expr | None:
        """Return a source's or a flux's `slope_in_time`, if the scheme needs one.

        It has none if a term that it may balance changes in time too: one of its `partners`.
        """
        if not (isinstance(self.domain, Broken) and lumping.is_lumped(self.domain)):
            return None
        if not lumping.depends_on_time(datum) or any(map(lumping.depends_on_time, partners)):
            return None
        return lumping.slope_in_time(self.domain, datum)

    @cached_property
    def first_values(self) -> Array:
        """u₀ less the offset at the nodes of the first level, and zero at all others.

        That is its value at the vertex. One that has no value there gives its mean under the hat,
        which keeps the heat. So does a rough one whose values would not, and in "causal" a jump.
        """
        domain, is_first = self.domain, self.domain.facets("start")[1]
        values = np.where(is_first, self.nodal_initial, 0)
        is_rough = self._beside_features("initial", self._given_initial, "start", None, self._least)
        takes_means = ~np.isfinite(values)
        if self.is_causal and Probe(self.part.initial, domain, x=domain.x).jumps_in_space:
            takes_means = is_first
        if domain.anywhere(takes_means | is_rough):
            weight = self.transport.capacity * fd.TestFunction(domain.p1)
            heat, mass = (
                assembled(self.on_face("start", k * weight, self.ds_data), domain)
                for k in (self.initial + self.offset, 1)
            )
            means = np.where(is_first, heat / np.where(is_first, mass, 1) - self.nodal_offset, 0)
            values = np.where(takes_means, means, values)
            low, high = offset.span(domain, [Known.of(is_first, means)])
            sums = np.array([is_rough * (values - means), means - low, high - means]) @ mass
            error, *sizes = domain.comm.allreduce(sums)
            values = np.where(is_rough & (abs(error) > _OF_THE_HEAT * min(sizes)), means, values)
        return domain.finite(f"initial{self.index}", values)

    def tested(self, v: Expr) -> Expr:
        """Return what the scheme makes of a test function of the state equation within a cell."""
        return upwind.shifted(v, self.drift)

    @property
    def whole_target(self) -> Array:
        """u_Q at the owned vertices, or u_T if there is no other, or zero. It keeps the offset."""
        return self.wanted[0].values if self.wanted else np.zeros(self.domain.owned)

    @property
    def nodal_target(self) -> Array:
        """That less the offset."""
        return self.whole_target - (self.nodal_offset if self.wanted else 0)

    @property
    def nodal_initial(self) -> Array:
        """u₀ less the offset, at the owned vertices."""
        return self.given[0].values - self.nodal_offset

    def nodal_value(self, wall: Wall) -> Array:
        """Return a Dirichlet wall's value less the offset, at the owned vertices."""
        return self._wall_values[wall.marker].values - self.nodal_offset

    @property
    def drain(self) -> float:
        """About the rate at which the walls take a perturbation away."""
        if all(isinstance(wall.condition, Neumann) for wall in self.walls):
            return 0.0
        diffusivity = self.transport.typical / self.transport.mean_capacity
        return diffusivity * sum((math.pi / k) ** 2 for k in self.domain.lengths[:-1])

    @property
    def reacting_walls(self) -> list[Wall]:
        """The walls that have a reaction."""
        return [k for k in self.walls if getattr(k.condition, "reaction", None) is not None]

    def wall_reaction(self, wall: Wall, u: Expr) -> tuple[Expr, Expr, Expr]:
        """Return r(u), r′(u) and r″(u) of a wall, which are zero if it has no reaction."""
        w, reaction = ufl.variable(self.offset + u), getattr(wall.condition, "reaction", None)
        value = self.rate(f"{wall.name} reaction", reaction or 0, w, wall)
        first = ufl.diff(value, w)
        return plain(value), plain(first), plain(ufl.diff(first, w))

    def rate(self, name: str, reaction: Any, u: Expr, wall: Wall | None = None) -> Expr:
        """Return a datum of u, or of (u, x, t), in the cells or on a wall."""
        needed = None if wall is None else wall.vertices
        rate = self.datum.of_the_state(name, reaction, u, reaction_variables, needed=needed)
        return lumping.with_nodal_references(self.domain, self.in_forms(name, rate, wall, u))

    def wall_datum(self, wall: Wall, name: str) -> Expr:
        """Return the "value", "flux" or "alpha" of a wall, for the unknown without its offset."""
        if name == "flux" and isinstance(wall.condition, Penalised):
            return self.penalty * self.wall_datum(wall, "value")
        datum = self._wall_datum(wall, name)
        if name == "flux" and isinstance(wall.condition, Robin):
            return datum - self._wall_datum(wall, "alpha") * self.offset
        return datum - self.offset if name == "value" else datum

    @cached_property
    def source_slope(self) -> Expr | None:
        """That of the source."""
        return self._slope(self.source, [self._reaction])

    def flux_slope(self, wall: Wall) -> Expr | None:
        """Return that of a wall's flux."""
        if not self.is_causal:
            return None
        if isinstance(wall.condition, Penalised):
            return self._slope(self.penalty * self._wall_datum(wall, "value"))
        reaction, _, _ = self.wall_reaction(wall, fd.Function(self.domain.p1))
        return self._slope(
            self._wall_datum(wall, "flux"), [self._wall_datum(wall, "alpha"), reaction]
        )

    @property
    def outflow(self) -> Expr:
        """(β, c)·n on a facet."""
        return outflow(self.transport.laws, self.domain.mesh)

    def on_face(self, face: Face, integrand: Expr, ds: ufl.Measure) -> Form:
        """Return the integral over one part of the surface."""
        return ufl.conditional(self.domain.faces[face], integrand, 0) * ds

    def on_facets(self, wall: Wall, integrand: Expr) -> Form:
        """Return the integral over the facets of a wall, by the scheme's rule."""
        marker = "everywhere" if wall.marker is None else wall.marker
        return self.on_face(
            "wall", lumping.lumped(self.domain, integrand, on_wall=True), self.ds_data(marker)
        )

    def on_wall(self, wall: Wall, integrand: Expr) -> Form:
        """Return the integral over ∂Ω and time. A facet that leans in time has more area."""
        return self.on_facets(wall, upright(self.domain.mesh) * integrand)

    def _wall_datum(self, wall: Wall, name: str) -> Expr:
        """Return a datum with its offset. Each is integrated once."""
        if (key := f"{wall.name} {name}") not in self._wall_data:
            self._wall_data[key] = self.in_forms(key, self._at_points(wall, name), wall)
        return self._wall_data[key]

    def _at_points(self, wall: Wall, name: str) -> Expr:
        datum, key = getattr(wall.condition, name, 0), f"{wall.name} {name}"
        return self.datum(key, datum, needed=wall.vertices, on_facets=name != "value")

    def _nodal_value(self, wall: Wall) -> Array:
        """Return a wall's value at the nodes. Where that is rough, they take its means."""
        domain, value = self.domain, self._at_points(wall, "value")
        values = domain.at_vertices(lumping.just_inside(domain, value))
        is_rough = self._beside_features(f"{wall.name} value", value, "wall", wall.marker, 1)
        if not domain.anywhere(is_rough):
            return values
        v, value = fd.TestFunction(domain.p1), self._wall_datum(wall, "value")
        sums, areas = (assembled(self.on_wall(wall, k * v), domain) for k in (value, 1))
        return np.where(is_rough & (areas > 0), sums / np.where(areas > 0, areas, 1), values)

    def _beside_features(
        self, name: str, value: Expr, face: Face, marker: int | None, least: float
    ) -> Flags:
        """Return the owned nodes of the facets on which a datum has so much roughness."""
        domain, on = self.domain, supports.facets(self.domain, face, marker)
        nodes = domain.on_surface(domain.p1)[domain.surface(face, marker)]
        return summed(domain.p1, nodes[self.datum.is_rough(name, value, on, least)], 1.0) > 0

    def _fitted(
        self, name: str, target: Expr, on: supports.Supports, within: Expr | None = None
    ) -> Expr:
        """Return a target less the offset, and note its deviation."""
        fits: tuple[Fit, Fit] = "linear", "linear and spread"
        fitted, spread = (self.datum.integrated(name, target, on, within, k) for k in fits)
        if spread != fitted:
            self.deviations[name] = spread - fitted
        return fitted - self.offset

    @property
    def conductance(self) -> float:
        """The flux that a wall drives into Ω for each unit by which it raises u."""
        rate = 1 / self.domain.lengths[-1] + self.drain
        return math.sqrt(self.transport.typical * self.transport.mean_capacity * rate)

    @cached_property
    def stiffness(self) -> float | Array:
        """1 + Biot's number at each owned vertex, which is 1 off the Robin walls.

        A flux through such a wall goes back out through α, but for the inverse of this share.
        """
        if not (walls := [k for k in self.walls if isinstance(k.condition, Robin)]):
            return 1.0
        alphas = np.sum([self._wall_load(k, self._wall_datum(k, "alpha")) for k in walls], axis=0)
        areas = np.sum([self._wall_load(k, fd.Constant(1)) for k in walls], axis=0)
        self.domain.finite(f"boundary alpha{self.index}", alphas)
        return 1 + np.maximum(alphas, 0) / np.where(areas > 0, areas, 1) / self.conductance

    def _wall_load(self, wall: Wall, datum: Expr) -> Array:
        """Return ∫_Σ datum v at the owned vertices. A number needs no kernel."""
        domain = self.domain
        if not (arguments.is_constant(datum) and domain.is_straight()):
            return assembled(self.on_wall(wall, datum * fd.TestFunction(domain.p1)), domain)
        vertices = domain.on_surface(domain.p1)[chosen := domain.surface("wall", wall.marker)]
        shares = domain.wall_measures()[chosen] / vertices.shape[1]
        return summed(domain.p1, vertices, shares * cast(float, arguments.number(datum)))

    def _given(self) -> list[Known]:
        """Return the initial values, and those of the Dirichlet walls."""
        domain = self.domain
        self._wall_values = {
            wall.marker: Known.of(wall.vertices, self._nodal_value(wall))
            for wall in (*self.walls, *self.inlets)
            if wall.has_value
        }
        first = Known.of(domain.facets("start")[1], domain.at_vertices(self.initial))
        return [first, *self._wall_values.values()]

    def _wanted(self) -> list[Known]:
        """Return the targets, where J looks at them."""
        domain, wanted = self.domain, []
        if self.part.target is not None:
            is_observed = (
                isinstance(self.is_observed, float) or domain.cell_load(self.is_observed) > 0
            )
            wanted.append(Known.of(is_observed, domain.at_vertices(self.target)))
        if self.terminal_target is not None:
            is_observed = domain.facets("end")[1] & bool(self.part.final_weight)
            wanted.append(Known.of(is_observed, domain.at_vertices(self.terminal_target)))
        return wanted

    @cached_property
    def level(self) -> float:
        """A value of u that the initial or the wall values have."""
        return offset.level(self.domain, self.given)

    def _suggested_offset(self) -> float | Array:
        """Return the `base` of all data, or the initial state if they all stay close to that."""
        known, profile = self.given + self.wanted, self.given[0].values
        base = self.base(known)
        # In a system, nothing else would show how far a component moves from its initial state.
        has_evidence = len(known) > 1 or not self.index
        if self._from_zero or isinstance(base, np.ndarray) or not has_evidence:
            return base
        if isinstance(self.part.initial, float) or self.domain.anywhere(~np.isfinite(profile)):
            return base
        found = offset.trend(self.domain, known, profile)
        return base if found is None else found

    def _end_datum(self, name: str, datum: Any, face: Face) -> Expr:
        return self.datum(name, datum, needed=self.domain.facets(face)[1], x=self.domain.x)

    def _inlets(self, walls: list[Wall]) -> list[Wall]:
        """Return the Dirichlet walls through which the flow enters, or which move outwards."""
        velocity, domain, inlets = self.transport.velocity, self.domain, []
        if velocity is None and domain.has_upright_walls():
            return []
        speed = self.transport.capacity * abs(fd.FacetNormal(domain.mesh)[domain.dimension])
        speed += 0 if velocity is None else ufl.sqrt(ufl.dot(velocity, velocity))
        for wall in walls:
            inflow, flow = (
                fd.assemble(self.on_facets(wall, k))
                for k in (ufl.max_value(-self.outflow, 0), speed)
            )
            if isinstance(wall.condition, Dirichlet):
                inlets += [wall] * bool(inflow > 0)
            elif inflow > _POLYGON_INFLOW * flow and not is_thinned(domain):
                raise InputError(
                    f"{wall.name}: the flow enters here, or the wall moves outwards. Without "
                    "diffusion that needs Dirichlet(value), which holds only where it does."
                )
        return inlets
