"""State a problem for another zero and another unit of u, as kelvin are to degrees Fahrenheit.

With U = zero + unit · u and Z = unit · z, J is multiplied by unit² and nothing else changes.
Nor does anything if the equation is multiplied by a number, as it is by another unit of energy.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np

import stcontrol as stc
from stcontrol.problem.components import Each
from stcontrol.problem.controls import PerActuator
from stcontrol.problem.data import reaction_variables, takes_the_state
from stcontrol.problem.problem import controls


@dataclass(frozen=True)
class Units:
    """Each component has its own zero. `energy` multiplies the equation, and z with it."""

    zeros: tuple[float, ...] = (0.0,)
    unit: float = 1.0
    energy: float = 1.0

    @classmethod
    def drawn(cls, seed: int, sizes: Any = (1,)) -> "Units":
        """Return a unit from 1e-3 to 1e3, and zeros of up to 1e5 times these sizes of u."""
        rng = np.random.default_rng([seed, 3])
        unit, count = 10 ** rng.uniform(-3, 3), len(sizes)
        zeros = rng.choice([-1, 1, 1, 1], count) * 10 ** rng.uniform(0, 5, count)
        return cls(tuple((unit * zeros * sizes).tolist()), unit)

    def __str__(self) -> str:
        text = f"zero={','.join(f'{k:.0e}' for k in self.zeros)} unit={self.unit:.0e}"
        return text + f" energy={self.energy:.0e}" * (self.energy != 1)

    def of(self, problem: stc.Problem) -> stc.Problem:
        """Return the problem in these units."""

        def each(name: str, change: Callable[[Any, float], Any]) -> Any:
            datum = getattr(problem, name)
            is_listed = isinstance(datum, Each)
            entries = datum if is_listed else [datum] * problem.components
            pairs = zip(entries, self.zeros, strict=True)
            found = [k if k is None else change(k, zero) for k, zero in pairs]
            return found if problem.components > 1 else found[0]

        def force(datum: Any, _: float = 0) -> Any:
            return None if datum is None else _affine(datum, 0, self.unit * self.energy)

        values, laws = (
            ("target", "terminal_target", "initial"),
            ("capacity", "diffusion", "velocity"),
        )
        return replace(
            problem,
            **{name: each(name, lambda k, zero: _affine(k, zero, self.unit)) for name in values},
            **{name: each(name, lambda k, _: self._law(k)) for name in laws},
            source=each("source", force),
            bounds=each("bounds", lambda pair, _: tuple(map(force, pair))),
            state_bounds=each(
                "state_bounds",
                lambda pair, zero: tuple(
                    None if k is None else _affine(k, zero, self.unit) for k in pair
                ),
            ),
            budget=force(problem.budget),
            mu=each("mu", lambda k, _: _affine(k, 0, self.unit / self.energy)),
            rho=each("rho", lambda k, _: k / self.energy**2),
            control=problem.control
            and [self._control(k, problem.boundary) for k in controls(problem)],
            costs=list(map(self._cost, problem.costs)),
            boundary=each("boundary", self._wall),
            reaction=problem.reaction and self._rate(problem.reaction, self.zeros, self.unit),
        )

    def _control(self, control: Any, boundary: Any) -> Any:
        """One that sets a value, and no force, gets a gain that takes the energy out again."""
        scale = self.unit * self.energy
        walls = [boundary[k] if isinstance(boundary, Mapping) else boundary for k in control.walls]
        sets_a_value = isinstance(control, stc.InitialControl) or stc.Dirichlet in map(type, walls)

        def each(datum: Any, change: Callable[[Any], Any]) -> Any:
            return (
                list(map(change, datum))
                if isinstance(datum, PerActuator)
                else datum and change(datum)
            )

        changes = {
            "rho": each(control.rho, lambda k: k / self.energy**2),
            "mu": each(control.mu, lambda k: _affine(k, 0, self.unit / self.energy)),
            "bounds": each(
                control.bounds, lambda pair: tuple(k and _affine(k, 0, scale) for k in pair)
            ),
        }
        for name, size in (
            ("gain", 1 / self.energy if sets_a_value else 1),
            ("linear_cost", self.unit / self.energy),
        ):
            if takes_the_state(law := getattr(control, name)):
                changes[name] = self._rate(law, self.zeros, size / self.energy)
            elif law is not None and size != 1:
                changes[name] = _affine(law, 0, size)
        return replace(control, **changes)

    def _cost(self, cost: Any) -> Any:
        if isinstance(cost, stc.Cost):
            return replace(
                cost, density=self._rate(cost.density, self.zeros, self.unit**2 / self.energy)
            )
        values = self.zeros[cost.component] + self.unit * cost.values
        return stc.Sensors(cost.points, cost.times, values, cost.weight, cost.component)

    def _law(self, law: Any) -> Any:
        if isinstance(law, Mapping):
            return {material: self._law(own) for material, own in law.items()}
        if takes_the_state(law):
            return self._rate(law, self.zeros, 1)
        return law if self.energy == 1 or law is None else _affine(law, 0, self.energy)

    def _rate(self, reaction: Any, zeros: tuple[float, ...], size: float) -> Any:
        offset, unit = fd.Constant(zeros if zeros[1:] else zeros[0]), fd.Constant(self.unit)
        factor = fd.Constant(size * self.energy)

        def rate(u: Any, *place: Any) -> Any:
            rates = reaction((u - offset) / unit, *place)
            return [factor * k for k in rates] if isinstance(rates, list) else factor * rates

        if len(reaction_variables(reaction)) == 1:
            return lambda u: rate(u)
        return lambda u, x, t: rate(u, x, t)

    def _wall(self, wall: Any, zero: float) -> Any:
        if isinstance(wall, Mapping):
            return {marker: self._wall(condition, zero) for marker, condition in wall.items()}
        if isinstance(wall, stc.Dirichlet):
            return stc.Dirichlet(_affine(wall.value, zero, self.unit))
        alpha, changes = getattr(wall, "alpha", 0), {}
        if isinstance(wall, stc.Robin) and self.energy != 1:
            changes["alpha"] = _affine(alpha, 0, self.energy)
        flux = _affine(wall.flux, self.energy * float(alpha) * zero, self.unit * self.energy)
        reaction = wall.reaction and self._rate(wall.reaction, (zero,), self.unit)
        return replace(wall, flux=flux, reaction=reaction, **changes)


def _affine(datum: Any, zero: float, factor: float) -> Any:
    """Return zero + factor · datum. A vector must have no zero."""
    if isinstance(datum, float | tuple):
        return (zero + factor * np.array(datum)).tolist()
    offset, unit = fd.Constant(zero), fd.Constant(factor)
    if isinstance(datum, fd.Constant):
        return offset + unit * datum
    return lambda *place: offset + unit * datum(*place)
