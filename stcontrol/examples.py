"""The two problems of Langer, Steinbach, Tröltzsch and Yang, on Ω = (0, 1)² with T = 1."""

from ufl import cos, exp, min_value, pi, sin
from ufl.core.expr import Expr

from .problem.conditions import Neumann
from .problem.problem import Problem

__all__ = ["moving_target", "turning_wave"]


def moving_target(mu: float = 4e-3) -> Problem:
    """Return Example 1: follow two bumps. `mu=0` is the nonsparse case. It also takes d = 3."""
    return Problem(target=_bumps, reaction=_reaction, rho=1e-4, mu=mu, bounds=(-10, 20))


def turning_wave(mu: float = 1e-4) -> Problem:
    """Return Example 2: turn a wave by 90 degrees. `mu=0` is the nonsparse case."""
    return Problem(
        target=_wave,
        initial=lambda x: _wave(x, 0.0),
        reaction=_reaction,
        boundary=Neumann(),
        rho=1e-6,
        mu=mu,
        bounds=(-100, 100),
    )


def _reaction(u: Expr) -> Expr:
    return u * (u - 0.25) * (u + 1)


def _bumps(x: Expr, t: Expr) -> Expr:
    # The paper prints the factor −20 on the first square alone, which would make the target grow.
    first = sum((k - 0.2) ** 2 for k in _two_or_more(x)) + (t - 0.2) ** 2
    second = sum((k - 0.7) ** 2 for k in _two_or_more(x)) + (t - 0.9) ** 2
    return exp(-20 * first) + exp(-20 * second)


def _two_or_more(x: Expr) -> list[Expr]:
    return [x[i] for i in range(max(len(x), 2))]


def _wave(x: Expr, t: Expr) -> Expr:
    angle = 2 * pi / 3 * min_value(0.75, t)

    def beyond(corner: float) -> Expr:
        return 70 / 2**0.5 * (cos(angle) * (x[0] - corner) + sin(angle) * (x[1] - corner))

    return 1 / (1 + exp(-beyond(1 / 3))) + 1 / (1 + exp(beyond(2 / 3))) - 1
