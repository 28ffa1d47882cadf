"""What is to be solved. A problem checks its input and knows no mesh."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from . import arguments, data
from .data import Datum
from .errors import InputError


def _set(frozen: object, **fields: object) -> None:
    for name, value in fields.items():
        object.__setattr__(frozen, name, value)


@dataclass(frozen=True)
class Dirichlet:
    """The wall condition u = value, with a number or a function `value(x, t)`."""

    value: Datum = 0

    def __post_init__(self) -> None:
        _set(self, value=data.checked("Dirichlet value", self.value, ("x", "t")))


@dataclass(frozen=True)
class Neumann:
    """The wall condition ∂ₙu = flux, with a number or a function `flux(x, t)`."""

    flux: Datum = 0

    def __post_init__(self) -> None:
        _set(self, flux=data.checked("Neumann flux", self.flux, ("x", "t")))


@dataclass(frozen=True)
class Robin:
    """The wall condition ∂ₙu + alpha u = flux, each a number or a function of (x, t)."""

    alpha: Datum
    flux: Datum = 0

    def __post_init__(self) -> None:
        _set(
            self,
            alpha=data.checked("Robin alpha", self.alpha, ("x", "t")),
            flux=data.checked("Robin flux", self.flux, ("x", "t")),
        )


Condition = Dirichlet | Neumann | Robin


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A sparse optimal control problem on a space-time domain Q.

        minimise    ½‖u − target‖² + rho/2 ‖z‖² + mu ‖z‖_L¹     with a ≤ z ≤ b
        subject to  ∂t u − Δx u + reaction(u) = z + source,     u = initial at the first time

    Data are numbers or functions that return UFL: `target(x, t)`, `source(x, t)`, `initial(x)`
    and `reaction(u)`, where x is the spatial vector. `bounds` is (a, b), with None or an infinity
    for no bound. `boundary` is one wall condition, or a dict from the number or name of a wall
    marker to a condition.
    """

    target: Datum
    rho: float
    mu: float = 0
    bounds: tuple[float | None, float | None] = (None, None)
    reaction: Callable[..., Any] | None = None
    initial: Datum = 0
    source: Datum = 0
    boundary: Condition | Mapping[int | str, Condition] = Dirichlet()

    def __post_init__(self) -> None:
        _set(
            self,
            rho=arguments.positive("rho", self.rho),
            mu=arguments.real("mu", self.mu),
            bounds=_checked_bounds(self.bounds),
            target=data.checked("target", self.target, ("x", "t")),
            source=data.checked("source", self.source, ("x", "t")),
            initial=data.checked("initial", self.initial, ("x",)),
            boundary=_checked_boundary(self.boundary),
        )
        if self.mu < 0:
            raise InputError(f"mu={self.mu:g}: must not be negative")
        if self.reaction is not None:
            _set(self, reaction=data.checked("reaction", self.reaction, ("u",)))


def check_problem(problem: object) -> None:
    """Raise unless `problem` is a Problem."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem: expected a Problem, got {type(problem).__name__}")


def control_interval(problem: Problem) -> tuple[float, float]:
    """Return the bounds (a, b) with an infinity where there is none."""
    lower, upper = problem.bounds
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _checked_bounds(bounds: object) -> tuple[float | None, float | None]:
    pair = arguments.sequence(bounds)
    if pair is None or len(pair) != 2:
        raise InputError(f"bounds={bounds!r}: expected a pair (lower, upper), None for no bound")
    lower, upper = (
        default if bound is None else arguments.real(f"bounds[{i}]", bound, allow_infinite=True)
        for i, (bound, default) in enumerate(zip(pair, (-math.inf, math.inf), strict=True))
    )
    if lower > upper:
        raise InputError(f"bounds={pair}: the lower bound exceeds the upper")
    if lower == math.inf or upper == -math.inf:
        raise InputError(f"bounds={pair}: no finite control lies within them")
    return None if math.isinf(lower) else lower, None if math.isinf(upper) else upper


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
