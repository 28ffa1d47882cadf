"""The kinds of control: on the cells, on a wall, by a few actuators, and at the first time."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from ufl.core.expr import Expr

from .. import arguments
from ..errors import InputError
from . import data
from .components import Check, Each
from .data import Datum, store
from .materials import ByMaterial
from .weights import checked_bounds, checked_mu, checked_rho

SPARSITIES = ("spacetime", "space", "time")
_COSTS: dict[str, Check] = {"rho": checked_rho, "mu": checked_mu, "bounds": checked_bounds}


class PerActuator(tuple[Any, ...]):
    """A weight or a pair of bounds for each actuator."""


@dataclass(frozen=True, kw_only=True)
class ControlKind:
    """What a problem takes as its `control`. A Solution records its `name`.

    `rho`, `mu`, `bounds` and `sparsity` take the place of the problem's. With a `linear_cost` h, J
    gains ∫ h z. That and a `gain` are data of (x, t), or functions of u or (u, x, t).
    """

    name: ClassVar[str]
    rho: Any = None
    mu: Any = None
    bounds: Any = None
    sparsity: str | None = None
    linear_cost: Datum | None = None

    def __post_init__(self) -> None:
        for name, check in _COSTS.items():
            if (given := getattr(self, name)) is not None:
                store(self, **{name: self._checked_cost(f"{self.label} {name}", given, check)})
        if self.sparsity is not None:
            checked_sparsity(f"{self.label} sparsity", self.sparsity)
        if not isinstance(steady := getattr(self, "steady", False), bool | np.bool_):
            raise InputError(f"{self.label} steady={steady!r}: expected True or False")
        self.check_laws(None)

    @property
    def label(self) -> str:
        """How a message refers to it."""
        return type(self).__name__

    @property
    def walls(self) -> tuple[int | str, ...]:
        """The markers of the walls that it acts on."""
        return ()

    @property
    def is_steady(self) -> bool:
        """Whether it has one value for each column of cells or facets."""
        return bool(getattr(self, "steady", False))

    def check_laws(self, components: int | None) -> None:
        """Check the gain and the linear cost. One of u needs the number of `components`."""

        def checked(name: str, law: Any) -> Any:
            if isinstance(law, Mapping):
                return (
                    data.on_walls(name, law)
                    if self.walls
                    else ByMaterial.checked(name, law, checked)
                )
            if components is None and data.takes_the_state(law):
                return law
            return data.checked_law(name, law, "scalar", components or 1)

        for name in ("gain", "linear_cost"):
            if (law := getattr(self, name, None)) is not None:
                store(self, **{name: checked(f"{self.label} {name}", law)})

    def _checked_cost(self, name: str, given: Any, check: Check) -> Any:
        if isinstance(given, Each):
            return Each(k and check(name, k) for k in given)
        return check(name, given)


@dataclass(frozen=True)
class CellControl(ControlKind):
    """The force gain · z, where z is constant on each cell. A `steady` z depends on x alone."""

    name = "cells"
    gain: Datum = 1
    steady: bool = False


@dataclass(frozen=True)
class WallControl(ControlKind):
    """A control on the walls with these markers. Their flux gains gain · z, or else their value.

    z is constant on each facet, and its costs are integrals over the wall. A `steady` z depends on
    x alone.
    """

    name = "wall"
    markers: int | str | Iterable[int | str]
    gain: Datum = 1
    steady: bool = False

    def __post_init__(self) -> None:
        store(self, markers=arguments.markers("WallControl", self.markers))
        super().__post_init__()

    @property
    def walls(self) -> Any:
        return self.markers


@dataclass(frozen=True)
class InitialControl(ControlKind):
    """u = initial + gain · z at the first time. Its costs are integrals over Ω."""

    name = "initial"
    gain: Datum = 1


@dataclass(frozen=True)
class Actuators(ControlKind):
    """The force gain · Σ qⱼ(t) sⱼ(x), whose amplitudes qⱼ are the control. A shape is a datum of x.

    The amplitudes are constant on each interval of time. `steps` is the number of equal intervals,
    or the list of their ends. By default they are the mesh's steps. With the markers of a `wall`
    they act as a WallControl does. `rho`, `mu` and `bounds` may list an entry for each actuator.
    """

    name = "actuators"
    shapes: Sequence[Datum]
    steps: int | Sequence[float] | None = None
    wall: int | str | Iterable[int | str] | None = None
    gain: Datum = 1

    def __post_init__(self) -> None:
        if not isinstance(self.shapes, Iterable) or isinstance(self.shapes, str | Expr | Mapping):
            raise InputError(
                "Actuators: shapes must be a list, with a datum of x for each actuator"
            )
        shapes = (
            data.checked(f"Actuators shapes[{j}]", s, ("x",)) for j, s in enumerate(self.shapes)
        )
        store(self, shapes=tuple(shapes))
        if not self.shapes:
            raise InputError("Actuators has no shapes")
        if (ends := arguments.sequence(self.steps)) is not None:
            times = tuple(arguments.real(f"Actuators steps[{i}]", t) for i, t in enumerate(ends))
            if len(times) < 2 or np.any(np.diff(times) <= 0):
                raise InputError("Actuators steps: expected a number, or two or more rising times")
            store(self, steps=times)
        elif self.steps is not None:
            store(self, steps=arguments.integer("Actuators steps", self.steps, minimum=1))
        if self.wall is not None:
            store(self, wall=arguments.markers("Actuators wall", self.wall))
        super().__post_init__()

    @property
    def walls(self) -> Any:
        return self.wall or ()

    def _checked_cost(self, name: str, given: Any, check: Check) -> Any:
        given = arguments.unwrapped(given)
        entries = arguments.sequence(given.tolist() if isinstance(given, np.ndarray) else given)
        is_one_pair = check is checked_bounds and not any(map(arguments.sequence, entries or ()))
        if entries is None or is_one_pair:
            return check(name, given)
        if len(entries) != len(self.shapes):
            raise InputError(f"{name} has {len(entries)} entries, for {len(self.shapes)} actuators")
        return PerActuator(check(f"{name}[{j}]", k) for j, k in enumerate(entries))


def checked_sparsity(name: str, sparsity: object) -> None:
    """Raise unless it is one of the SPARSITIES."""
    if not isinstance(sparsity, str) or sparsity not in SPARSITIES:
        raise InputError(f"{name}={sparsity!r}: expected one of {SPARSITIES}")


def checked_controls(given: Any, components: int) -> Any:
    """Return None, one control, or a tuple of several."""
    if given is None:
        return None
    every = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not every or not all(isinstance(k, ControlKind) for k in every):
        raise InputError(
            f"control={given!r}: expected WallControl(...), Actuators(...), CellControl(...), "
            "InitialControl(...), a list of those, or None"
        )
    for control in every:
        control.check_laws(components)
    return every if len(every) > 1 else every[0]
