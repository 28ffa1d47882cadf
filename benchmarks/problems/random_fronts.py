"""Seeded random problems with fronts: bistable ones, Fisher's, and the separation of two phases.

They are drawn in the units of the front, and then given a κ from 1e-4 to 1 and a rate of reaction
from 0.1 to 10. A reaction time is 1/c, where c is the largest −R′, and a width is √(κ/c). Every
number enters UFL as a Constant, so that all problems share a few compiled kernels.
"""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

import stcontrol as stc
from problems.random_problems import Case

KINDS = "bistable", "bistable", "Fisher", "separation"


@dataclass(frozen=True)
class Front:
    """The numbers of one problem. `cubic` has the coefficients of R, from the power one up.

    A profile is offset + height / (1 + exp((|x − centre| − radius − speed t) / width)) plus
    ripple · cos(waves · x), with the eight numbers in that order.
    """

    kind: str
    lengths: tuple[float, ...]
    duration: float
    steps: tuple[int, ...]
    diffusion: float
    cubic: tuple[float, ...]
    initial: tuple[float, ...]
    target: tuple[float, ...]
    rho: float
    mu: float
    bounds: tuple[float, float]
    description: str

    def case(self, finer: float = 1) -> Case:
        """Return the problem on its mesh, or on one with so many times the steps."""
        cubic, initial, target = map(fd.Constant, (self.cubic, self.initial, self.target))
        problem = stc.Problem(
            diffusion=self.diffusion,
            reaction=lambda u: u * (cubic[0] + u * (cubic[1] + u * cubic[2])),
            initial=lambda x: profile(initial, x, 0, fd),
            target=lambda x, t: profile(target, x, t, fd),
            boundary=stc.Neumann(),
            rho=self.rho,
            mu=self.mu,
            bounds=self.bounds,
        )
        mesh = stc.box_mesh(
            [round(finer * n) for n in self.steps], self.lengths, self.duration, progress=False
        )
        return Case(problem, mesh, "auto", self.description)


def profile(numbers: Any, x: Any, t: Any, functions: Any) -> Any:
    """Return a profile, with the `functions` of Firedrake or of NumPy."""
    offset, height, centre, radius, speed, width, ripple, waves = (numbers[i] for i in range(8))
    distance = functions.sqrt(sum((x[i] - centre) ** 2 for i in range(len(x))))
    step = (1 - functions.tanh((distance - radius - speed * t) / (2 * width))) / 2
    return offset + height * step + ripple * functions.cos(waves * x[0])


def random_front(seed: int, d: int = 0) -> Front:
    """Return the problem with this seed. One in twenty has d = 2, on a small Ω."""
    rng = np.random.default_rng([seed, 2])

    def between(low: float, high: float) -> float:
        return float(low * (high / low) ** rng.random())

    kind, d = KINDS[seed % 4], d or 1 + (seed % 40 in (17, 38))
    size, time = (between(10, 100), between(5, 100)) if d == 1 else (between(8, 12), between(4, 8))
    size, time = (size / 2, time / 1.5) if d == 3 else (size, time)
    centre = rng.choice([0, rng.uniform(0.3, 0.7)]) * size
    radius = max(rng.uniform(0.1, 0.3) * size, 3 if d < 3 else 2)
    if kind == "bistable":
        a = rng.uniform(0.1, 0.7)
        c = (1 + a) ** 2 / 3 - a
        cubic, width = np.array([a, -1 - a, 1]) / c, np.sqrt(2 * c)
        initial = [0, 1, centre, radius, 0, width, 0, 0]
        shift, speed = rng.choice([0, rng.uniform(-3, 3)]), rng.choice([0, rng.uniform(-1, 1)])
        target = [0, float(rng.random() < 0.85), centre, radius + shift, speed, width, 0, 0]
    elif kind == "Fisher":
        # Ahead of the front u = 0 is unstable. No mesh holds that for long, so the front has at
        # most 8 reaction times left to go, or the state ahead of it starts at 0.001 or more.
        cubic, floor = np.array([-1, 1, 0]), rng.choice([0, between(1e-3, 3e-2)])
        if not floor:
            centre, radius = 0, max(size - between(5, 14), 2)
        initial = [floor, 1 - floor, centre, radius, 0, 1, 0, 0]
        level = rng.uniform(0.1, 0.6)
        target = [level, 1 - level, centre, radius, rng.uniform(0, 1.5), between(1, 3), 0, 0]
    else:
        cubic = np.array([-1, 0, 1])
        waves = np.pi / size * np.maximum(np.round(rng.uniform(0.15, 0.5, 2) * size / np.pi), 1)
        initial = [rng.uniform(-0.02, 0.02), 0, 0, 0, 0, 1, between(0.03, 0.3), waves[0]]
        target = [0, 0, 0, 0, 0, 1, 1, waves[1]]
        if rng.random() < 0.5:
            target = [-1, 2, centre, radius, rng.uniform(0, 0.2), 0.7, 0, 0]
    bound = between(0.1, 3)
    bounds = bound * np.array([(-1, 1), (-1, 1), (-1, 0), (0, 1), (-30, 30)][rng.integers(5)])
    rho, mu = between(1e-3, 1), 0 if rng.random() < 0.25 else between(1e-3, 0.5)
    description = (
        f"d={d} {kind} {size:.0f} widths {time:.0f} times rho={rho:.0e} mu={mu:.0e} "
        f"bounds=({bounds[0]:.2g}, {bounds[1]:.2g})"
    )
    diffusion, rate = between(1e-4, 1), between(0.1, 10)
    unit = np.sqrt(diffusion / rate)
    units = [1, 1, unit, unit, unit * rate, unit, 1, 1 / unit]
    return Front(
        kind,
        (size * unit,) * d,
        time / rate,
        (*[int(np.ceil(2.5 * size))] * d, int(np.ceil(3 * time))),
        diffusion,
        tuple(rate * cubic),
        tuple(np.multiply(initial, units)),
        tuple(np.multiply(target, units)),
        rho / rate**2,
        mu / rate,
        tuple(rate * bounds),
        f"{description} kappa={diffusion:.0e}",
    )
