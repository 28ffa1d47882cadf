"""Which unknowns are pinned, and to what. This is all that sets the paper's scheme apart."""

import numpy as np
from numpy.typing import NDArray
from ufl.core.expr import Expr

from ..errors import InputError
from ..problem.problem import Dirichlet, Problem, final_weight
from .coefficients import Coefficients

SCHEMES = ("consistent", "paper", "upwind")
TRANSPOSED = "transposed"
"""The paper's state equation with its exact transpose as the adjoint. For verification only."""


def check_scheme(scheme: object, problem: Problem) -> None:
    """Raise unless `scheme` is one that users may choose, and can express the problem."""
    if not isinstance(scheme, str) or scheme not in SCHEMES:
        raise InputError(f"scheme={scheme!r}: expected one of {SCHEMES}")
    if scheme == "paper" and final_weight(problem):
        raise InputError(
            "scheme='paper' cannot express a terminal_target, because it pins the adjoint to zero "
            "at the last time. Use scheme='consistent'."
        )


def state_pins(k: Coefficients, scheme: str) -> tuple[NDArray[np.bool_], NDArray[np.float64]]:
    """Return the owned vertices at which u is pinned, and u with zero at all others."""
    domain = k.domain
    values = np.zeros(domain.owned)
    pinned = np.zeros(len(values), dtype=bool)

    def pin(name: str, expression: Expr, vertices: NDArray[np.bool_]) -> None:
        vertices = vertices & ~pinned
        nodal = domain.at_vertices(expression)
        values[vertices] = domain.finite(name, np.where(vertices, nodal, 0))[vertices]
        pinned[vertices] = True

    # The first to pin a vertex wins: a wall over the initial values, a high marker over a low.
    for wall in reversed(k.walls):
        if isinstance(wall.condition, Dirichlet):
            pin(f"{wall.name} value", k.wall_datum(wall, "value"), wall.vertices)
    if scheme in ("paper", TRANSPOSED):
        pin("initial", k.initial, domain.facets("start")[1])
    return pinned, values


def adjoint_pins(k: Coefficients, scheme: str) -> NDArray[np.bool_]:
    """Return the owned vertices at which p is pinned to zero."""
    domain = k.domain
    pinned = np.zeros(domain.owned, dtype=bool)
    for wall in k.walls:
        if isinstance(wall.condition, Dirichlet):
            pinned |= wall.vertices
    if scheme in ("paper", TRANSPOSED):
        pinned |= domain.facets("start" if scheme == TRANSPOSED else "end")[1]
    return pinned
