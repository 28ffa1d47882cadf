"""Which unknowns are pinned, and to what. This is all that sets the paper's scheme apart."""

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..mesh.broken import has_levels
from ..mesh.domain import Domain
from ..problem.conditions import Dirichlet
from ..problem.controls import InitialControl
from ..problem.problem import Problem, controls, has_state_bounds, parts
from .coefficients import CAUSAL, Coefficients
from .component import Component
from .unknowns import by_node

SCHEMES = (CAUSAL, "consistent", "paper", "upwind")
AUTO = "auto"
"""What the calls that solve take beside those. It is resolved before any system is built."""
TRANSPOSED = "transposed"
"""The paper's state equation with its exact transpose as the adjoint. For verification only."""


def check_scheme(scheme: object, problem: Problem) -> None:
    """Raise unless `scheme` is one that users may choose, and can express the problem."""
    if not isinstance(scheme, str) or scheme not in (AUTO, *SCHEMES):
        raise InputError(f"scheme={scheme!r}: expected one of {(AUTO, *SCHEMES)}")
    if scheme == "paper" and any(isinstance(k, InitialControl) for k in controls(problem)):
        raise InputError(
            "scheme='paper' cannot express an InitialControl, because it pins u at the first time. "
            "Use scheme='auto'."
        )
    if scheme == "paper" and has_state_bounds(problem):
        raise InputError(
            "scheme='paper' cannot express state_bounds, because it pins the adjoint to zero at "
            "the last time. Use scheme='auto'."
        )
    if scheme == "paper" and any(getattr(cost, "final", False) for cost in problem.costs):
        raise InputError(
            "scheme='paper' cannot express a Cost with final=True, because it pins the adjoint to "
            "zero at the last time. Use scheme='auto'."
        )
    if scheme == "paper" and any(part.final_weight for part in parts(problem)):
        raise InputError(
            "scheme='paper' cannot express a terminal_target, because it pins the adjoint to zero "
            "at the last time. Use scheme='auto'."
        )


def first_scheme(scheme: str, domain: Domain) -> str:
    """Return the scheme in which a call begins on this mesh, which must suit it."""
    if scheme == AUTO:
        return CAUSAL if has_levels(domain) else "consistent"
    if scheme == CAUSAL and not has_levels(domain):
        raise InputError(
            "scheme='causal' needs levels of time, with each cell straight and between one level "
            "and the next. Use box_mesh or cylinder_mesh, or scheme='auto'."
        )
    return scheme


def without_levels(scheme: str) -> str:
    """Return the first scheme of a call whose meshes lose their levels of time."""
    if scheme == CAUSAL:
        raise InputError(
            "scheme='causal' needs levels of time, which the meshes of solve_adaptive do not keep. "
            "Use scheme='auto'."
        )
    return "consistent" if scheme == AUTO else scheme


def state_pins(k: Coefficients, scheme: str) -> tuple[NDArray[np.bool_], NDArray[np.float64]]:
    """Return the owned nodes at which u is pinned, and u with zero at all others."""
    pinned, values = zip(*(_state_pins(c, scheme) for c in k.components), strict=True)
    return by_node(pinned), by_node(values)


def adjoint_pins(k: Coefficients, scheme: str) -> NDArray[np.bool_]:
    """Return the owned nodes at which p is pinned to zero."""
    return by_node([_adjoint_pins(c, scheme) for c in k.components])


def _state_pins(k: Component, scheme: str) -> tuple[NDArray[np.bool_], NDArray[np.float64]]:
    domain = k.domain
    values = np.zeros(domain.owned)
    pinned = np.zeros(len(values), dtype=bool)

    def pin(name: str, nodal: NDArray[np.float64], vertices: NDArray[np.bool_]) -> None:
        vertices = vertices & ~pinned
        values[vertices] = domain.finite(name + k.index, np.where(vertices, nodal, 0))[vertices]
        pinned[vertices] = True

    # The first to pin a vertex wins: a wall over the initial values, a high marker over a low.
    for wall in reversed(k.walls):
        if isinstance(wall.condition, Dirichlet):
            pin(f"{wall.name} value", k.nodal_value(wall), wall.vertices)
    if scheme in ("paper", TRANSPOSED):
        pin("initial", k.first_values, domain.facets("start")[1])
    return pinned, values


def _adjoint_pins(k: Component, scheme: str) -> NDArray[np.bool_]:
    domain = k.domain
    pinned = np.zeros(domain.owned, dtype=bool)
    for wall in k.walls:
        if isinstance(wall.condition, Dirichlet):
            pinned |= wall.vertices
    if scheme in ("paper", TRANSPOSED):
        pinned |= domain.facets("start" if scheme == TRANSPOSED else "end")[1]
    return pinned
