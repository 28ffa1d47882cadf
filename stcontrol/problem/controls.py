"""The controls that can be built: a flux through a wall, and a few actuators."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from ufl.core.expr import Expr

from .. import arguments
from ..errors import InputError
from . import data
from .data import Datum, store

SPARSITIES = ("spacetime", "space", "time")


class ControlKind:
    """What a problem takes as its `control`. A Solution records its `name`."""

    name: ClassVar[str]


@dataclass(frozen=True)
class WallControl(ControlKind):
    """A control on the Neumann or Robin walls with these markers. Their flux gains gain · z.

    z is constant on each facet, and its costs are integrals over the wall. `gain` is a datum of
    (x, t).
    """

    name = "wall"
    markers: int | str | Iterable[int | str]
    gain: Datum = 1

    def __post_init__(self) -> None:
        store(
            self,
            markers=arguments.markers("WallControl", self.markers),
            gain=data.on_walls("WallControl gain", self.gain),
        )


@dataclass(frozen=True)
class Actuators(ControlKind):
    """The force Σ qⱼ(t) sⱼ(x), whose amplitudes qⱼ are the control. Each shape sⱼ is a datum of x.

    The amplitudes are constant on each interval of time. `steps` is the number of equal intervals,
    or the list of their ends. By default they are the mesh's steps.
    """

    name = "actuators"
    shapes: Sequence[Datum]
    steps: int | Sequence[float] | None = None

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
