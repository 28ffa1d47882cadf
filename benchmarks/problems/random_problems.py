"""Seeded random problems for the robustness sweep.

Every number enters UFL as a Constant, so that all problems share a few compiled kernels.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import firedrake as fd
import numpy as np
from jitter import jitter

import stcontrol as stc
from problems.units import Units

REACTIONS: dict[str, Callable[[Any], Any] | None] = {
    "none": None,
    "paper": lambda u: u * (u - 0.25) * (u + 1),
    "Allen-Cahn": lambda u: u**3 - u,
    "exp": lambda u: fd.exp(u) - 1,
}
# In units of a random size of the control.
BOUNDS = [
    (-np.inf, np.inf),
    (-1, 2),
    (-1, 1),
    (0, np.inf),
    (-np.inf, 1),
    (0, 1),
    (0.1, 1),
    (-1, -0.1),
    (0.1, np.inf),
    (0.3, 0.3),
]


@dataclass(frozen=True)
class Case:
    """A problem with its mesh and scheme. `sizes` are about those of its components.

    With the limits `adaptive` it is meant for `solve_adaptive`. `energy` is that of its `Units`.
    """

    problem: stc.Problem
    mesh: fd.MeshGeometry
    scheme: str
    description: str
    sizes: tuple[float, ...] = (1.0,)
    adaptive: dict[str, Any] = field(default_factory=dict)
    energy: float = 1.0

    def in_random_units(self, seed: int) -> "Case":
        """Return the same case for another zero and another unit of u."""
        units = replace(Units.drawn(seed, self.sizes), energy=self.energy)
        text = f"{self.description} {units}"
        return replace(self, problem=units.of(self.problem), description=text)


def random_case(seed: int, with_terms: bool = False, is_slow: bool = False, d: int = 0) -> Case:
    """Return the case with this seed, `with_terms` beyond the paper's. Odd seeds are jittered.

    In one that `is_slow`, heat spreads over 0.1 to 1 of the shortest side, and ρ is small.
    """
    rng = np.random.default_rng(seed)
    d = d or int(rng.choice([1, 2]))
    n = int(rng.integers(*[(12, 65), (5, 17), (5, 11)][d - 1]))
    *sides, duration = 10 ** rng.uniform(-2, 2, d + 1)
    if rng.random() < 0.5:
        sides = [sides[0]] * d
    reaction = str(rng.choice(list(REACTIONS)))
    scheme = str(rng.choice(["paper", "auto"]))
    walls = str(rng.choice(["Dirichlet", "Neumann", "Robin", "mixed"]))

    height = 10 ** rng.uniform(-0.5, 0.5)
    target = _target(rng, height, sides, duration)
    share, strength = fd.Constant(rng.choice([0, 1, -0.5])), rng.choice([0, 0, 1])
    source, side = fd.Constant(strength / max(duration, 1)), fd.Constant(sides[0])

    # The time for which the state remembers the control sets the sizes of z and of p.
    fourier, cheapness = 10 ** np.random.default_rng([seed, 4]).uniform([-2, -8], [0, -4])
    diffusion = fourier * min(sides) ** 2 / duration if is_slow else 1
    drain = 0 if walls == "Neumann" else diffusion * sum((np.pi / side) ** 2 for side in sides)
    memory = 1 / (1 / duration + drain)
    size = 10 ** rng.uniform(-1, 1.5) / (memory if rng.random() < 0.5 else 1)
    lower, upper = size * np.array(BOUNDS[rng.integers(len(BOUNDS))])
    problem = stc.Problem(
        target=target,
        initial=lambda x: share * target(x, 0),
        source=lambda x, t: source * fd.cos(3 * x[0] / side),
        reaction=REACTIONS[reaction],
        diffusion=diffusion,
        boundary=_boundary(rng, walls, sides, duration, diffusion),
        rho=10 ** rng.uniform(-8, 0),
        mu=0 if rng.random() < 0.25 else height * memory * 10 ** rng.uniform(-4, 1),
        bounds=(lower, upper),
    )
    if is_slow:
        problem = replace(problem, rho=cheapness * memory**2)
    mesh = stc.box_mesh(n, sides, duration, progress=False)
    description = (
        f"d={d} n={n} {'jittered' if seed % 2 else 'Kuhn'} {scheme} R={reaction} {walls} "
        f"sides={'x'.join(f'{length:.2g}' for length in sides)} T={duration:.2g} "
        f"rho={problem.rho:.0e} mu={problem.mu:.0e} bounds=({lower:.2g}, {upper:.2g})"
    )
    description += f" kappa={diffusion:.0e}" * is_slow
    if with_terms:
        problem, terms = _widened(problem, rng, np.array([*sides, duration]), n, scheme)
        description += terms
    mesh = jitter(mesh, n, seed) if seed % 2 else mesh
    return Case(problem, mesh, scheme, description, (height,))


def _widened(
    problem: stc.Problem, rng: np.random.Generator, lengths: Any, n: int, scheme: str
) -> tuple[stc.Problem, str]:
    """Add every further term, and switch each on by chance."""
    names = "diffusion", "jump", "velocity", "reaction", "control", "observation", "bounds", "end"
    on = {name: rng.random() < 0.5 for name in names}
    d, scale, old = len(lengths) - 1, fd.Constant(lengths), problem.reaction
    least = 10 ** (on["diffusion"] * rng.uniform(-2, 2))
    low, high = fd.Constant(least), fd.Constant(least * 10 ** (on["jump"] * rng.uniform(0, 3)))
    # Up to the Peclet number 1, above which the solver warns.
    speeds = on["velocity"] * rng.uniform(-0.7, 0.7, d) * least * n / lengths[:-1]
    fading, slope = fd.Constant(0.9 * on["reaction"]), fd.Constant(0.9 * on["bounds"])

    def region(is_on: bool) -> Callable[[Any, Any], Any]:
        sides = rng.uniform(0.35, 0.9, d + 1) if is_on else np.ones(d + 1)
        centre, half = fd.Constant(rng.uniform(sides / 2, 1 - sides / 2)), fd.Constant(sides / 2)
        return lambda x, t: reduce(
            fd.And, [abs(c / scale[i] - centre[i]) < half[i] for i, c in enumerate([*x, t])]
        )

    def varying(value: float | None, absent: float = 0) -> Callable[[Any, Any], Any]:
        size = fd.Constant(absent if value is None else value)
        return lambda x, t: size * (1 + slope * fd.sin(5 * x[0] / scale[0] + 3 * t / scale[d]))

    changes = {
        "diffusion": lambda x, t: fd.conditional(x[0] / scale[0] < 0.6, low, high),
        "velocity": speeds,
        "reaction": old and (lambda u, x, t: (1 - fading * x[0] / scale[0]) * old(u)),
        "control_region": region(on["control"]),
        "observation_region": region(on["observation"]),
        "mu": varying(problem.mu),
        "bounds": tuple(None if bound is None else varying(bound) for bound in problem.bounds),
        "terminal_target": lambda x: problem.target(x, scale[d]),
        "terminal_weight": (on["end"] and scheme != "paper")
        * lengths[-1]
        * 10 ** rng.uniform(-2, 2),
    }
    text = f" kappa={least:.1e} w={changes['terminal_weight']:.1e} with "
    return replace(problem, **changes), text + ",".join(name for name in names if on[name])


def _target(
    rng: np.random.Generator, height: float, sides: list[float], duration: float
) -> Callable[[Any, Any], Any]:
    """Return a moving bump, a standing wave or a moving front."""
    weights = fd.Constant(height * np.eye(3)[rng.integers(3)])
    start, end = (fd.Constant(rng.uniform(0.2, 0.8, len(sides))) for _ in range(2))
    scale = fd.Constant([*sides, duration])

    def target(x: Any, t: Any) -> Any:
        y, s = [x[i] / scale[i] for i in range(len(sides))], t / scale[len(sides)]
        offset = [y[i] - start[i] - (end[i] - start[i]) * s for i in range(len(sides))]
        bump = fd.exp(-20 * sum(component**2 for component in offset))
        wave = fd.sin(fd.pi * y[0]) * fd.sin(fd.pi * y[-1]) * fd.cos(2 * fd.pi * s)
        return weights[0] * bump + weights[1] * wave + weights[2] * fd.tanh(10 * offset[0])

    return target


def _boundary(
    rng: np.random.Generator, walls: str, sides: list[float], duration: float, diffusion: float
) -> Any:
    level = rng.choice([0, 0.5])

    def condition(kind: str, side: float) -> Any:
        flux = fd.Constant(level * min(diffusion / side, side / duration))
        if kind == "Robin":
            return stc.Robin(fd.Constant(10 ** rng.uniform(-1, 1) * diffusion / side), flux)
        return stc.Neumann(flux) if kind == "Neumann" else stc.Dirichlet(fd.Constant(level))

    if walls != "mixed":
        return condition(walls, min(sides))
    kinds = [str(kind) for kind in rng.choice(["Dirichlet", "Neumann", "Robin"], 2 * len(sides))]
    return {i + 1: condition(kind, sides[i // 2]) for i, kind in enumerate(kinds)}
