"""Seeded random systems: FitzHugh–Nagumo, Gray–Scott, and predator and prey.

The steps are about 0.4 widths of a front and a third of a reaction time. One in twenty has d = 2.
The second component has a random unit, from 1e-4 to 1e4.
"""

from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

import stcontrol as stc
from problems.random_problems import Case


class Model(NamedTuple):
    """Two equations. The state is at `rest`, but `excited` at one end, and changes at `rate`."""

    reaction: Any
    diffusion: tuple[float, float]
    rest: tuple[float, float]
    excited: tuple[float, float]
    rate: float


def fitzhugh_nagumo(rng: np.random.Generator) -> Model:
    """A pulse, whose inhibitor mostly does not diffuse."""
    numbers = rng.uniform(0.05, 0.2), 10 ** rng.uniform(-2.7, -1.7), rng.uniform(1, 4)
    a, epsilon, gamma = map(fd.Constant, numbers)

    def reaction(u: Any, v: Any) -> list[Any]:
        return [u * (u - a) * (u - 1) + v, epsilon * (gamma * v - u)]

    return Model(reaction, (1, float(rng.choice([0, 0, 0.5]))), (0, 0), (1, 0), 0.33)


def gray_scott(rng: np.random.Generator) -> Model:
    """An autocatalyst that feeds on a substrate."""
    feed, kill = fd.Constant(rng.uniform(0.02, 0.06)), fd.Constant(rng.uniform(0.05, 0.065))

    def reaction(v: Any, u: Any) -> list[Any]:
        return [(feed + kill) * v - u * v**2, u * v**2 - feed * (1 - u)]

    return Model(reaction, (1, 2), (0, 1), (0.35, 0.5), 0.25)


def predator_and_prey(rng: np.random.Generator) -> Model:
    """Predators invade their prey, with Holling's third response, which has no pole."""
    numbers = rng.uniform(0.3, 1), rng.uniform(0.5, 2), rng.uniform(0.3, 0.8)
    half, gain, death = map(
        fd.Constant, (*numbers[:2], numbers[1] * numbers[2] / (1 + numbers[0] ** 2))
    )

    def reaction(v: Any, u: Any) -> list[Any]:
        eaten = u**2 * v / (half**2 + u**2)
        return [death * v - gain * eaten, eaten - u * (1 - u)]

    return Model(reaction, (1, 10 ** rng.uniform(-0.3, 0.3)), (0, 1), (0.5, 0.6), 1)


def random_system(seed: int, d: int = 0) -> Case:
    """Return the case with this seed. Its first component is to stay, to move or to die out."""
    rng, build = (
        np.random.default_rng(seed),
        (fitzhugh_nagumo, gray_scott, predator_and_prey)[seed % 3],
    )
    model, d = build(rng), d or 1 + (seed % 20 == 19)
    widths, times = (rng.uniform(15, 50), rng.uniform(5, 25)) if d == 1 else (10, rng.uniform(4, 8))
    widths, times = (4, times / 2) if d == 3 else (widths, times)
    width, unit = model.rate**-0.5, 10 ** rng.uniform(-4, 4)
    side, duration, units = widths * width, times / model.rate, fd.Constant([1, unit])
    aim = str(rng.choice(["stay", "move", "die"]))
    speed, height = (aim == "move") * rng.uniform(0.1, 0.4) * side / duration, aim != "die"
    numbers = fd.Constant([0.3 * side, width, speed, height])

    def profile(c: int, x: Any, t: Any = 0, share: Any = 1) -> Any:
        front = (fd.sqrt(fd.dot(x, x)) - numbers[0] - numbers[2] * t) / numbers[1]
        rest, rise = fd.Constant(model.rest[c]), fd.Constant(model.excited[c] - model.rest[c])
        return units[c] * (rest + share * rise * (1 - fd.tanh(front / 2)) / 2)

    controlled, size = [[0], [0], [1], [0, 1]][rng.integers(4)], model.excited[0]
    rho, mu = (
        10 ** rng.uniform(-2, 0) / model.rate**2,
        size / model.rate * 10 ** rng.uniform(-3, -0.5),
    )
    bound = size * model.rate * 10 ** rng.uniform(-0.5, 1)
    problem = stc.Problem(
        components=2,
        controlled=controlled,
        reaction=lambda u: [
            units[c] * k for c, k in enumerate(model.reaction(u[0], u[1] / units[1]))
        ],
        diffusion=list(model.diffusion),
        initial=[lambda x, c=c: profile(c, x) for c in range(2)],
        target=[lambda x, t: profile(0, x, t, numbers[3]), None],
        boundary=stc.Neumann(),
        rho=[rho, rho / unit**2],
        mu=[mu, mu / unit],
        bounds=[(-bound, bound), (-bound * unit, bound * unit)],
    )
    steps = (*[round(widths / 0.4)] * d, round(3 * times))
    description = (
        f"{build.__name__} {steps} {aim} on={controlled} diffusion={model.diffusion[1]:.2g} "
        f"unit={unit:.0e} rho={rho:.1e} mu={mu:.1e} bound={bound:.1e}"
    )
    mesh = stc.box_mesh(steps, (side,) * d, duration)
    return Case(problem, mesh, "auto", description, (1, unit))
