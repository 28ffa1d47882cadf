"""What is to be solved. A problem checks its input and knows no mesh."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from .. import arguments
from ..errors import InputError
from . import data
from .data import Datum
from .sampled import Sampled


def _set(frozen: object, **fields: object) -> None:
    for name, value in fields.items():
        object.__setattr__(frozen, name, value)


@dataclass(frozen=True)
class Dirichlet:
    """The wall condition u = value, with a datum of (x, t)."""

    value: Datum = 0

    def __post_init__(self) -> None:
        _set(self, value=data.checked("Dirichlet value", self.value, ("x", "t")))


@dataclass(frozen=True)
class Neumann:
    """The wall condition n·κ∇u = flux, where κ is the diffusion, with a datum of (x, t)."""

    flux: Datum = 0

    def __post_init__(self) -> None:
        _set(self, flux=data.checked("Neumann flux", self.flux, ("x", "t")))


@dataclass(frozen=True)
class Robin:
    """The wall condition n·κ∇u + alpha u = flux, with two data of (x, t)."""

    alpha: Datum
    flux: Datum = 0

    def __post_init__(self) -> None:
        _set(
            self,
            alpha=data.checked("Robin alpha", self.alpha, ("x", "t")),
            flux=data.checked("Robin flux", self.flux, ("x", "t")),
        )


Condition = Dirichlet | Neumann | Robin
Region = int | str | Iterable[int | str] | Datum


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A sparse optimal control problem on a space-time domain Q.

        minimise    ½‖u − target‖² + terminal_weight/2 ‖u(T) − terminal_target‖²
                    + rho/2 ‖z‖² + ‖mu z‖_L¹       with a ≤ z ≤ b
        subject to  ∂t u − ∇·(diffusion ∇u) + velocity·∇u + reaction(u) = z + source,
                    u = initial at the first time

    Data are numbers, Firedrake Functions, Sampled arrays, or functions of (x, t) that return UFL,
    where x is the spatial vector. `initial` and `terminal_target` take x alone, and `reaction` u or
    (u, x, t). `bounds` is (a, b), with None or an infinity for no bound. `boundary` is one wall
    condition, or a dict from the number or name of a wall marker to a condition.

    The first norm is over `observation_region`, and z is zero outside `control_region`. Each is
    cell markers, or a function of (x, t) that returns a UFL condition.
    """

    target: Datum | None = None
    rho: float | Expr
    mu: Datum = 0
    bounds: tuple[Datum | None, Datum | None] = (None, None)
    reaction: Callable[..., Any] | None = None
    initial: Datum = 0
    source: Datum = 0
    boundary: Condition | Mapping[int | str, Condition] = Dirichlet()
    diffusion: Datum | Sequence[Sequence[float]] = 1
    velocity: Datum | Sequence[float] | None = None
    control_region: Region | None = None
    observation_region: Region | None = None
    terminal_target: Datum | None = None
    terminal_weight: float | Expr | None = None

    def __post_init__(self) -> None:
        _set(
            self,
            rho=_weight("rho", self.rho, arguments.positive),
            mu=data.checked("mu", self.mu, ("x", "t")),
            bounds=_checked_bounds(self.bounds),
            source=data.checked("source", self.source, ("x", "t")),
            initial=data.checked("initial", self.initial, ("x",)),
            boundary=_checked_boundary(self.boundary),
            diffusion=data.checked("diffusion", self.diffusion, ("x", "t"), "tensor"),
        )
        for name, check in (
            ("target", partial(data.checked, variables=("x", "t"))),
            ("terminal_target", partial(data.checked, variables=("x",))),
            ("terminal_weight", partial(_weight, check=arguments.real)),
            ("velocity", partial(data.checked, variables=("x", "t"), kind="vector")),
            ("reaction", _checked_reaction),
            ("control_region", _checked_region),
            ("observation_region", _checked_region),
        ):
            if (given := getattr(self, name)) is not None:
                _set(self, **{name: check(name, given)})
        for name in ("mu", "terminal_weight"):
            if isinstance(weight := arguments.number(getattr(self, name)), float) and weight < 0:
                raise InputError(f"{name}={weight:g}: must not be negative")
        if isinstance(self.diffusion, float):
            arguments.positive("diffusion", self.diffusion)
        if self.target is None and self.terminal_target is None:
            raise InputError("a problem needs a target, a terminal_target or both")
        if self.target is None and self.observation_region is not None:
            raise InputError(
                "observation_region needs a target. It does not limit terminal_target."
            )
        if self.terminal_target is None and self.terminal_weight is not None:
            raise InputError("terminal_weight needs a terminal_target")


def as_it_stands(problem: object) -> Problem:
    """Return a Problem with the present values of those Constants that must be plain numbers.

    They are ρ, the terminal weight, a scalar diffusion, and a bound that is infinite.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem: expected a Problem, got {type(problem).__name__}")
    changes: dict[str, Any] = {
        name: arguments.number(given)
        for name in ("rho", "terminal_weight", "diffusion")
        if arguments.is_constant(given := getattr(problem, name)) and not given.ufl_shape
    }
    if any(map(_is_infinite, problem.bounds)):
        changes["bounds"] = [arguments.number(k) if _is_infinite(k) else k for k in problem.bounds]
    return replace(problem, **changes) if changes else problem


def final_weight(problem: Problem) -> float:
    """Return the weight of the terminal cost: 1 by default, and 0 if there is no such cost."""
    if problem.terminal_weight is None:
        return float(problem.terminal_target is not None)
    return float(problem.terminal_weight)


def reaction_variables(reaction: object) -> tuple[str, ...]:
    """Return the names of the arguments that a reaction takes."""
    return ("u",) if data.accepts(reaction, ("u",)) else ("u", "x", "t")


def _is_infinite(value: object) -> bool:
    return isinstance(number := arguments.number(value), float) and math.isinf(number)


def _weight(name: str, weight: object, check: Callable[[str, object], float]) -> Any:
    """Return a Constant as it is, because the user may assign to it between two solves."""
    number = check(name, weight)
    return weight if arguments.is_constant(weight) else number


def _checked_reaction(name: str, reaction: Any) -> Any:
    if not data.accepts(reaction, variables := reaction_variables(reaction)):
        raise InputError(f"{name} has the wrong arguments: expected {name}(u) or {name}(u, x, t)")
    return data.checked(name, reaction, variables)


def _checked_region(name: str, region: Any) -> Any:
    """Return markers as a tuple, and any other region as it is."""
    if isinstance(region, fd.Function | Sampled):
        return data.checked(name, region, ("x", "t"))
    if isinstance(region, Expr) and not arguments.is_constant(region):
        if isinstance(region, ufl.classes.Condition):
            raise InputError(f"{name}: expected a function of (x, t) that returns the condition")
        return data.checked(name, region, ("x", "t"))
    if callable(region) and not isinstance(region, Expr):
        return data.checked(name, region, ("x", "t"), "condition")
    markers = tuple(region) if isinstance(region, Set | range) else arguments.sequence(region)
    if markers == ():
        raise InputError(f"{name} is empty: it lists no marker")
    return tuple(
        str(m) if isinstance(m, str) else arguments.integer(f"{name} marker", m, minimum=0)
        for m in markers or [region]
    )


def _checked_bounds(bounds: object) -> tuple[Datum | None, Datum | None]:
    pair = arguments.sequence(bounds)
    if pair is None or len(pair) != 2:
        raise InputError(f"bounds={bounds!r}: expected a pair (lower, upper), None for no bound")

    def checked(name: str, bound: object, absent: float) -> Any:
        if not isinstance(bound, float) or not math.isinf(bound):
            return None if bound is None else data.checked(name, bound, ("x", "t"))
        if bound != absent:
            raise InputError(f"bounds={pair}: no finite control lies within them")
        return None

    lower, upper = checked("bounds[0]", pair[0], -math.inf), checked("bounds[1]", pair[1], math.inf)
    if isinstance(lower, float) and isinstance(upper, float) and lower > upper:
        raise InputError(f"bounds={pair}: the lower bound exceeds the upper")
    return lower, upper


def _checked_boundary(boundary: object) -> Condition | Mapping[int | str, Condition]:
    expected = "Dirichlet(...), Neumann(...) or Robin(...)"
    if isinstance(boundary, Condition):
        return boundary
    if not isinstance(boundary, Mapping):
        raise InputError(
            f"boundary={boundary!r}: expected {expected}, or a dict from wall marker to one"
        )
    conditions: dict[int | str, Condition] = {}
    for marker, condition in boundary.items():
        if not isinstance(condition, Condition):
            raise InputError(f"boundary[{marker!r}]={condition!r}: expected {expected}")
        if isinstance(marker, str):
            conditions[str(marker)] = condition
        else:
            conditions[arguments.integer("boundary marker", marker, minimum=0)] = condition
    return conditions
