"""Problems with a gain of u, a steady or an initial control, or one of a wall's value."""

import math
from typing import Any, NamedTuple

import firedrake as fd
from firedrake import min_value, pi, sin

import stcontrol as stc


class Known(NamedTuple):
    """A problem on a box, with its J."""

    problem: stc.Problem
    lengths: tuple[float, ...]
    duration: float
    objective: float

    def mesh(self, n: int) -> fd.MeshGeometry:
        """Return the box with n steps along each axis."""
        return stc.box_mesh(n, self.lengths, self.duration, progress=False)


def bilinear() -> Known:
    """The force is −z u. With s = sin πx, u = (1 + t) s and z = min((1 − t²) s², ½)."""

    def rate(x: Any, t: Any) -> Any:
        return pi**2 + min_value((1 - t**2) * sin(pi * x[0]) ** 2, 0.5)

    problem = stc.Problem(
        control=stc.CellControl(gain=lambda u: -u),
        source=lambda x, t: (1 + rate(x, t) * (1 + t)) * sin(pi * x[0]),
        initial=lambda x: sin(pi * x[0]),
        target=lambda x, t: (t - rate(x, t) * (1 - t)) * sin(pi * x[0]),
        bounds=(0, 0.5),
        rho=1,
    )
    return Known(problem, (1,), 1, 11.76321)


def harvest() -> Known:
    """A fleet with the effort z catches z u of a logistic stock. J is from a separate code."""
    problem = stc.Problem(
        control=stc.CellControl(gain=lambda u: -u, linear_cost=lambda u: -u),
        reaction=lambda u: -u * (1 - u),
        initial=0.5,
        boundary=stc.Neumann(),
        bounds=(0, 1),
        rho=0.5,
    )
    return Known(problem, (1,), 10, -1.98656)


def backwards(d: int = 2) -> Known:
    """Find the initial state from the last. The solution is z = s E / (E² + ρ)."""
    problem = stc.Problem(
        control=stc.InitialControl(),
        terminal_target=lambda x: math.prod(map(sin, x)),
        rho=0.01,
    )
    return Known(problem, (pi,) * d, 0.5, (pi / 2) ** d / 2 * 0.01 / (math.exp(-d) + 0.01))


def lamp(d: int = 1) -> Known:
    """A steady source. It is z = g s / (g² + ρ), where g s is the last state for z = s."""
    problem = stc.Problem(
        control=stc.CellControl(steady=True),
        terminal_target=lambda x: math.prod(map(sin, x)),
        rho=0.1,
    )
    response = (1 - math.exp(-d)) / d
    return Known(problem, (pi,) * d, 1, (pi / 2) ** d / 2 * 0.1 / (response**2 + 0.1))


def ends() -> Known:
    """u = z at x = 1. J is that of a Robin wall with a huge α, at n = 64."""
    problem = stc.Problem(
        control=stc.WallControl(2),
        target=lambda x, t: x[0] * sin(pi * t),
        bounds=(0, 0.8),
        rho=1e-3,
        mu=1e-3,
    )
    return Known(problem, (1,), 1, 3.5604e-3)


def for_two_dimensions() -> dict[str, stc.Problem]:
    """Return the sparse moving target with each kind of control."""
    problem = stc.examples.moving_target()

    def bump(centre: float) -> Any:
        return lambda x: fd.exp(-30 * (x[1] - fd.Constant(centre)) ** 2)

    costs: dict[str, Any] = {"mu": 1e-4, "bounds": (-3, 3)}
    kinds: dict[str, Any] = {
        "gain of u": stc.CellControl(gain=lambda u: 1 - u),
        "linear cost": stc.CellControl(linear_cost=lambda u: 1e-3 * u),
        "steady": stc.CellControl(steady=True, mu=1e-3),
        "initial": stc.InitialControl(**costs),
        "wall's value": stc.WallControl(1, rho=2e-3, mu=1e-3, bounds=(-3, 3)),
        "actuators on a wall": stc.Actuators(list(map(bump, (0.2, 0.5, 0.8))), 16, wall=1, **costs),
    }
    kinds["several"] = [stc.CellControl(), kinds["wall's value"], kinds["initial"]]
    return {name: problem.replace(control=control) for name, control in kinds.items()}
