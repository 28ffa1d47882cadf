"""Published problems with a wall control or several equations, and their values."""

import firedrake as fd

import stcontrol as stc
from problems.field_problems import Published


def _mittelmann(wall: stc.Neumann | stc.Robin, least: float) -> Published:
    problem = stc.Problem(
        control=stc.WallControl(2),
        boundary={1: stc.Neumann(), 2: wall},
        terminal_target=lambda x: (1 - x[0] ** 2) / 2,
        rho=1e-3,
        bounds=(-1, 1),
    )
    return Published(problem, (100, 400), (1,), 1.58, least=least)


MITTELMANN = {
    "linear": _mittelmann(stc.Robin(1), 6.535e-4),
    "nonlinear": _mittelmann(stc.Neumann(reaction=lambda u: u**2), 5.133e-4),
}
"""H. D. Mittelmann's problems 5.2-I and II. The values are from a Crank–Nicolson solver."""

_PULSE = stc.Problem(
    components=2,
    reaction=lambda u: [u[0] * (u[0] - 0.1) * (u[0] - 1) + u[1], 0.005 * (2 * u[1] - u[0])],
    diffusion=[1, 0],
    initial=[lambda x: (1 - fd.tanh(x[0] - 8)) / 2, 0],
    target=[lambda x, t: (1 - fd.tanh(x[0] - 8 - t / 4)) / 2, None],
    boundary=stc.Neumann(),
    rho=1,
    mu=0.1,
    bounds=(-0.1, 0.1),
)
PULSE = Published(_PULSE, (320, 160), (80,), 60, 239.6, 12.31)
"""A pulse of FitzHugh–Nagumo is slowed down. The values are from a time stepper."""
