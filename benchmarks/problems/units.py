"""State a problem for another zero and another unit of u, as kelvin are to degrees Fahrenheit.

With U = zero + unit · u and Z = unit · z, J is multiplied by unit² and nothing else changes.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np

import stcontrol as stc
from stcontrol.problem.components import Each
from stcontrol.problem.data import reaction_variables


@dataclass(frozen=True)
class Units:
    """Each component has its own zero."""

    zeros: tuple[float, ...] = (0.0,)
    unit: float = 1.0

    @classmethod
    def drawn(cls, seed: int, sizes: Any = (1,)) -> "Units":
        """Return a unit from 1e-3 to 1e3, and zeros of up to 1e5 times these sizes of u."""
        rng = np.random.default_rng([seed, 3])
        unit, count = 10 ** rng.uniform(-3, 3), len(sizes)
        zeros = rng.choice([-1, 1, 1, 1], count) * 10 ** rng.uniform(0, 5, count)
        return cls(tuple((unit * zeros * sizes).tolist()), unit)

    def __str__(self) -> str:
        return f"zero={','.join(f'{k:.0e}' for k in self.zeros)} unit={self.unit:.0e}"

    def of(self, problem: stc.Problem) -> stc.Problem:
        """Return the problem in these units."""

        def each(name: str, change: Callable[[Any, float], Any]) -> Any:
            datum = getattr(problem, name)
            is_listed = isinstance(datum, Each)
            entries = datum if is_listed else [datum] * problem.components
            pairs = zip(entries, self.zeros, strict=True)
            found = [k if k is None else change(k, zero) for k, zero in pairs]
            return found if problem.components > 1 else found[0]

        values = "target", "terminal_target", "initial"
        return replace(
            problem,
            **{name: each(name, self._value) for name in values},
            **{name: each(name, lambda k, _: self._value(k)) for name in ("source", "mu")},
            bounds=each("bounds", lambda pair, _: tuple(k and self._value(k) for k in pair)),
            boundary=each("boundary", self._wall),
            reaction=problem.reaction and self._rate(problem.reaction, self.zeros),
        )

    def _value(self, datum: Any, zero: float = 0.0) -> Any:
        if isinstance(datum, float):
            return zero + self.unit * datum
        offset, unit = fd.Constant(zero), fd.Constant(self.unit)
        if isinstance(datum, fd.Constant):
            return offset + unit * datum
        return lambda *place: offset + unit * datum(*place)

    def _rate(self, reaction: Any, zeros: tuple[float, ...]) -> Any:
        offset, unit = fd.Constant(zeros if zeros[1:] else zeros[0]), fd.Constant(self.unit)

        def rate(u: Any, *place: Any) -> Any:
            rates = reaction((u - offset) / unit, *place)
            return [unit * k for k in rates] if zeros[1:] else unit * rates

        if len(reaction_variables(reaction)) == 1:
            return lambda u: rate(u)
        return lambda u, x, t: rate(u, x, t)

    def _wall(self, wall: Any, zero: float) -> Any:
        if isinstance(wall, Mapping):
            return {marker: self._wall(condition, zero) for marker, condition in wall.items()}
        if isinstance(wall, stc.Dirichlet):
            return stc.Dirichlet(self._value(wall.value, zero))
        flux = self._value(wall.flux, float(getattr(wall, "alpha", 0)) * zero)
        return replace(
            wall, flux=flux, reaction=wall.reaction and self._rate(wall.reaction, (zero,))
        )
