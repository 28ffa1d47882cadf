"""The true J of a manufactured problem on the unit box, by quadrature."""

from typing import Any

import firedrake as fd

import stcontrol as stc


def known_objective(case: Any) -> float:
    """Return J for a case that has `d`, `problem()`, `state(x, t)` and `control(x, t)`."""
    problem, mesh = (
        case.problem(),
        stc.box_mesh((256, 72)[case.d - 1], (1,) * case.d, progress=False),
    )
    *x, t = fd.SpatialCoordinate(mesh)
    misfit, z = case.state(x, t) - problem.target(x, t), case.control(x, t)
    cost = misfit**2 / 2 + problem.rho / 2 * z**2 + problem.mu * abs(z)
    return float(fd.assemble(cost * fd.dx(degree=7)))
