"""What is to be solved. A problem checks its input and knows no mesh."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from .. import arguments
from ..errors import InputError
from . import data
from .components import Check, Each, checked_reactions, entry, shared
from .conditions import Boundary, Dirichlet, Neumann, checked_boundary
from .controls import CellControl, ControlKind, checked_controls, checked_sparsity
from .costs import CostKind, checked_costs
from .data import Datum, store
from .materials import ByMaterial
from .sampled import Sampled
from .weights import checked_bounds, checked_mu, checked_rho, checked_weight, not_negative

Region = int | str | Iterable[int | str] | Datum
Listed = Sequence[Any]
_COLD_WALL = Dirichlet()
# The reaction's second derivatives are symbolic, and their number is the cube of this.
_MOST_COMPONENTS = 100


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A sparse optimal control problem on a space-time domain Q.

        minimise    ½‖u − target‖² + terminal_weight/2 ‖u(T) − terminal_target‖²
                    + rho/2 ‖z‖² + ‖mu z‖_L¹       with a ≤ z ≤ b
        subject to  capacity ∂t u − ∇·(diffusion ∇u) + velocity·∇u + reaction(u) = z + source,
                    u = initial at the first time

    Data are numbers, Firedrake Functions, Sampled arrays, or functions of (x, t) that return UFL,
    where x is the spatial vector. `initial` and `terminal_target` take x alone, and `reaction` u or
    (u, x, t). `capacity`, `diffusion` and `velocity` may take those too. Any datum of the cells may
    be a dict from the number or name of a cell marker to the datum of that material.

    `bounds` is (a, b), with None or an infinity for no bound. `boundary` is one wall condition, or
    a dict from the number or name of a wall marker to a condition.

    The first norm is over `observation_region`, and z is zero outside `control_region`. Each is
    cell markers, or a function of (x, t) that returns a UFL condition.

    `target_weight` multiplies the square in that norm. `costs` lists further terms of J.

    `state_bounds` are a lower and an upper bound on u, and `budget` is one on ‖z‖₁.

    `control` is a kind of control, or a list of them. With `sparsity="space"` it is zero at
    a place for all times, and with "time" at a time for all places.

    With several `components`, u is a vector and `reaction` returns an entry for each. Any other
    datum is one for all, or a list. z acts on those that are `controlled`.
    """

    target: Datum | Listed | None = None
    rho: float | Expr | Listed | None = None
    mu: Datum | Listed = 0
    bounds: tuple[Datum | None, Datum | None] | Listed = (None, None)
    reaction: Callable[..., Any] | Mapping[Any, Any] | None = None
    initial: Datum | Listed = 0
    source: Datum | Listed = 0
    boundary: Boundary | Listed = _COLD_WALL
    capacity: Datum | Listed = 1
    diffusion: Datum | Listed = 1
    velocity: Datum | Listed | None = None
    control_region: Region | Listed | None = None
    observation_region: Region | Listed | None = None
    target_weight: Datum | Listed = 1
    terminal_target: Datum | Listed | None = None
    terminal_weight: float | Expr | Listed | None = None
    control: ControlKind | Sequence[ControlKind] | None = None
    sparsity: str = "spacetime"
    components: int = 1
    controlled: Sequence[int] = (0,)
    costs: Sequence[CostKind] = ()
    state_bounds: tuple[Datum | None, Datum | None] | Listed | None = None
    budget: float | Expr | None = None

    def __post_init__(self) -> None:
        count = arguments.integer(
            "components", self.components, minimum=1, maximum=_MOST_COMPONENTS
        )
        store(self, components=count, controlled=_checked_indices(self.controlled, count))
        for name, check in _checks(count).items():
            store(self, **{name: shared(name, getattr(self, name), check, count, self.controlled)})
        if self.reaction is not None:
            store(self, reaction=checked_reactions(self.reaction, count))
        store(self, control=checked_controls(self.control, count))
        checked_sparsity("sparsity", self.sparsity)
        store(self, costs=checked_costs(self.costs, count))
        if self.budget is not None:
            store(self, budget=checked_weight("budget", self.budget, arguments.positive))
        _check_objective(parts(self), controls(self), bool(self.costs) or has_state_bounds(self))
        lacks_rho = any(entry(self.rho, c) is None for c in self.controlled)
        if lacks_rho and any(k.rho is None for k in controls(self)):
            raise InputError("rho is missing: give it to the problem, or to each control")
        for c, part in enumerate(parts(self)):
            if part.boundary is None and not part.is_without_diffusion:
                raise InputError(f"boundary[{c}] is None, and that component has diffusion")
            if part.is_without_diffusion and data.takes_the_state(part.velocity):
                raise InputError(
                    f"velocity[{c}] depends on u, which needs diffusion[{c}] > 0: without it, "
                    "shocks and the walls at which the flow enters are not determined"
                )

    def replace(self, **changes: Any) -> "Problem":
        """Return a copy with other values for these keywords, checked as a new problem is."""
        if unknown := sorted(set(changes) - {k.name for k in fields(self)}):
            raise InputError(f"replace: a Problem has no keyword {unknown[0]!r}")
        return replace(self, **changes)


@dataclass(frozen=True)
class Part:
    """The data of one component."""

    target: Any
    rho: Any
    mu: Any
    bounds: tuple[Any, Any]
    initial: Any
    source: Any
    boundary: Any
    capacity: Any
    diffusion: Any
    velocity: Any
    control_region: Any
    observation_region: Any
    target_weight: Any
    terminal_target: Any
    terminal_weight: Any
    state_bounds: tuple[Any, Any]

    @property
    def final_weight(self) -> float:
        """The weight of the terminal cost: 1 by default, and 0 if there is no such cost."""
        if self.terminal_target is None or self.terminal_weight is None:
            return float(self.terminal_target is not None)
        return float(self.terminal_weight)

    @property
    def is_without_diffusion(self) -> bool:
        """Whether the diffusion is the number zero."""
        return isinstance(number := arguments.number(self.diffusion), float) and not number

    @property
    def conditions(self) -> Boundary:
        """The `boundary`, or walls that do nothing."""
        return Neumann() if self.boundary is None else self.boundary


def parts(problem: Problem) -> list[Part]:
    """Return the data of each component."""
    return [
        Part(*(entry(getattr(problem, k.name), c) for k in fields(Part)))
        for c in range(problem.components)
    ]


def controls(problem: Problem) -> tuple[ControlKind, ...]:
    """Return its controls. The default is one on the cells."""
    given = problem.control or CellControl()
    return (given,) if isinstance(given, ControlKind) else tuple(given)


def has_state_bounds(problem: Problem) -> bool:
    """Return whether any component has one."""
    return any(k is not None for part in parts(problem) for k in part.state_bounds)


def unconstrained(problem: Problem) -> Problem:
    """Return the problem with no bounds on the state and no budget. It may be left with no cost."""
    if not has_state_bounds(problem):
        return replace(problem, budget=None)
    has_target = any(k.terminal_target is not None for k in parts(problem))
    idle: dict[str, Any] = {} if has_target else {"terminal_target": 0, "terminal_weight": 0}
    return replace(problem, state_bounds=None, budget=None, **idle)


def with_own(problem: Problem, **changes: Any) -> Problem:
    """Return the problem with these keywords changed in each control."""
    return replace(problem, control=[replace(k, **changes) for k in controls(problem)])


def sparsity_of(problem: Problem, control: ControlKind) -> str:
    """Return a control's own sparsity, or else the problem's."""
    return control.sparsity or problem.sparsity


def changed(problem: Problem, name: str, change: Callable[[Any], Any]) -> dict[str, Any]:
    """Return the keyword that gives each component the `change` of its datum."""
    datum = getattr(problem, name)
    return {name: Each(map(change, datum)) if isinstance(datum, Each) else change(datum)}


def as_it_stands(problem: object) -> Problem:
    """Return a Problem with the present values of those Constants that must be plain numbers.

    They are ρ, the terminal weight, a scalar capacity or diffusion, and a bound that is infinite.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem: expected a Problem, got {type(problem).__name__}")

    def bounds(pair: Any) -> Any:
        return pair and tuple(arguments.number(k) if _is_infinite(k) else k for k in pair)

    changes: dict[str, Any] = {}
    for part in parts(problem):
        for name in ("rho", "terminal_weight", "capacity", "diffusion"):
            if arguments.is_constant(given := getattr(part, name)) and not given.ufl_shape:
                changes |= changed(problem, name, arguments.number)
        if any(map(_is_infinite, part.bounds or ())):
            changes |= changed(problem, "bounds", bounds)
    if arguments.is_constant(problem.budget):
        changes["budget"] = arguments.number(problem.budget)
    return replace(problem, **changes) if changes else problem


def _checks(components: int) -> dict[str, Check]:
    def optional(check: Check) -> Check:
        return lambda name, datum: None if datum is None else check(name, datum)

    def law(kind: data.Kind, may_be_zero: bool = False) -> Check:
        def check(name: str, datum: Any) -> Any:
            if isinstance(datum, Mapping):
                return ByMaterial.checked(name, datum, law(kind))
            datum = data.checked_law(name, datum, kind, components)
            if isinstance(datum, float) and (datum or not may_be_zero):
                arguments.positive(name, datum)
            return datum

        return check

    def velocity(name: str, datum: Any) -> Any:
        if isinstance(datum, Mapping):
            found = ByMaterial.checked(name, datum, optional(velocity))
            return None if all(k is None for k in found.values()) else found
        is_zero = name != "velocity" and isinstance(datum, int | float) and not datum
        return None if is_zero else law("vector")(name, datum)

    in_q, in_omega = (partial(data.checked, variables=k) for k in (("x", "t"), ("x",)))
    return {
        "rho": lambda name, rho: None if rho is None and name == "rho" else checked_rho(name, rho),
        "mu": checked_mu,
        "bounds": checked_bounds,
        "state_bounds": checked_bounds,
        "target_weight": checked_mu,
        "source": in_q,
        "initial": in_omega,
        "boundary": checked_boundary if components == 1 else optional(checked_boundary),
        "capacity": law("scalar"),
        "diffusion": law("tensor", may_be_zero=components > 1),
        "target": optional(in_q),
        "terminal_target": optional(in_omega),
        "terminal_weight": optional(
            lambda n, w: not_negative(n, checked_weight(n, w, arguments.real))
        ),
        "velocity": optional(velocity),
        "control_region": optional(_checked_region),
        "observation_region": optional(_checked_region),
    }


def _check_objective(every: list[Part], kinds: Sequence[ControlKind], has_costs: bool) -> None:
    def has(name: str) -> bool:
        return any(getattr(part, name) is not None for part in every)

    has_linear_cost = any(k.linear_cost is not None for k in kinds)
    if not (has("target") or has("terminal_target") or has_costs or has_linear_cost):
        reason = ": no component is observed" * (len(every) > 1)
        raise InputError(
            f"a problem needs a target, a terminal_target, costs or a linear_cost{reason}"
        )
    if has("observation_region") and not has("target"):
        raise InputError("observation_region needs a target. It does not limit terminal_target.")
    weights = (part.target_weight for part in every)
    if not has("target") and not all(isinstance(k, float) and k == 1 for k in weights):
        raise InputError("target_weight needs a target. For terminal_target it is terminal_weight.")
    if has("terminal_weight") and not has("terminal_target"):
        raise InputError("terminal_weight needs a terminal_target")


def _checked_indices(controlled: object, count: int) -> tuple[int, ...]:
    listed = arguments.members("controlled", controlled)
    if listed == ():
        raise InputError("controlled is empty: it lists no component")
    indices = tuple(arguments.integer("controlled", c, minimum=0) for c in listed or [controlled])
    if max(indices) >= count:
        raise InputError(
            f"controlled={list(indices)}: {max(indices)} is out of range for components={count}"
        )
    if len(set(indices)) < len(indices):
        raise InputError(f"controlled={list(indices)}: it lists a component twice")
    return indices


def _is_infinite(value: object) -> bool:
    return isinstance(number := arguments.number(value), float) and math.isinf(number)


def _checked_region(name: str, region: Any) -> Any:
    """Return markers as a tuple, and any other region as it is."""
    if isinstance(region, Mapping):
        raise InputError(f"{name} is a dict: expected the list of the materials that it holds")
    if isinstance(region, fd.Function | Sampled):
        return data.checked(name, region, ("x", "t"))
    if isinstance(region, Expr) and not arguments.is_constant(region):
        if isinstance(region, ufl.classes.Condition):
            raise InputError(f"{name}: expected a function of (x, t) that returns the condition")
        return data.checked(name, region, ("x", "t"))
    if callable(region) and not isinstance(region, Expr):
        return data.checked(name, region, ("x", "t"), "condition")
    return arguments.markers(name, region)
