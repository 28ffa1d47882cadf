"""The conditions on a wall."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from .. import arguments
from ..errors import InputError
from . import data
from .data import Datum, store


@dataclass(frozen=True)
class Dirichlet:
    """The wall condition u = value, with a datum of (x, t)."""

    value: Datum = 0

    def __post_init__(self) -> None:
        store(self, value=data.on_walls("Dirichlet value", self.value))


@dataclass(frozen=True)
class Neumann:
    """The wall condition n·κ∇u + reaction(u) = flux, where κ is the diffusion.

    `flux` is a datum of (x, t), and `reaction` takes u or (u, x, t).
    """

    flux: Datum = 0
    reaction: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        store(self, flux=data.on_walls("Neumann flux", self.flux))
        if self.reaction is not None:
            store(
                self, reaction=data.on_walls("Neumann reaction", self.reaction, of_the_state=True)
            )


@dataclass(frozen=True)
class Robin:
    """The wall condition n·κ∇u + alpha u + reaction(u) = flux. See `Neumann`."""

    alpha: Datum
    flux: Datum = 0
    reaction: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        store(
            self,
            alpha=data.on_walls("Robin alpha", self.alpha),
            flux=data.on_walls("Robin flux", self.flux),
        )
        if self.reaction is not None:
            store(self, reaction=data.on_walls("Robin reaction", self.reaction, of_the_state=True))


Condition = Dirichlet | Neumann | Robin
Boundary = Condition | Mapping[int | str, Condition]


def checked_boundary(name: str, boundary: object) -> Boundary:
    """Return one condition, or a dict with one for each marker."""
    expected = "Dirichlet(...), Neumann(...) or Robin(...)"
    if isinstance(boundary, Condition):
        return boundary
    if not isinstance(boundary, Mapping):
        raise InputError(
            f"{name}={boundary!r}: expected {expected}, or a dict from wall marker to one"
        )
    conditions: dict[int | str, Condition] = {}
    for marker, condition in boundary.items():
        if not isinstance(condition, Condition):
            raise InputError(f"{name}[{marker!r}]={condition!r}: expected {expected}")
        conditions[arguments.marker(f"{name} marker", marker)] = condition
    return conditions
