"""The equations for a given control. They are the optimality system with equal bounds."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np

from .errors import InputError
from .optimality.cells import CellControl
from .optimality.mesh_data import MeshData
from .problem import data
from .problem.posing import posed
from .problem.problem import Problem
from .solve import solve


def simulate(
    problem: Problem,
    mesh: fd.MeshGeometry,
    control: data.Datum,
    *,
    scheme: str = "consistent",
    rtol: float = 1e-8,
    max_iterations: int = 500,
    solver_parameters: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> fd.Function:
    """Return the state for this control, as a P1 Function. The keywords are those of `solve`.

    The control is any datum, such as `solution.control`, and is taken at the centre of each cell.
    It acts only within `control_region`. The bounds and the objective play no part.
    """
    with posed(problem, mesh, progress, control=control) as (problem, domain, _):
        control = data.checked("control", control, ("x", "t"))
        MeshData(domain).at_centres("control", control)  # For an error with its name.
    unobserved = replace(
        problem,
        target=None,
        observation_region=None,
        terminal_target=0,
        terminal_weight=0,
        rho=1,
        mu=0,
        bounds=(control, control),
    )
    return solve(
        unobserved,
        mesh,
        scheme=scheme,
        rtol=rtol,
        max_iterations=max_iterations,
        solver_parameters=solver_parameters,
        progress=progress,
    ).state


def critical_mu(
    problem: Problem,
    mesh: fd.MeshGeometry,
    *,
    scheme: str = "consistent",
    rtol: float = 1e-8,
    max_iterations: int = 500,
    solver_parameters: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> float:
    """Return the least number μ for which the zero control satisfies the optimality system.

    That is the largest |p̄| for z = 0, over the cells in which z may move against p̄. The problem's
    own `mu` plays no part. The keywords are those of `solve`.
    """
    with posed(problem, mesh, progress) as (problem, domain, _):
        control = CellControl(problem, MeshData(domain))
        lower, upper = control.bounds
        if place := control.place(np.greater(lower, 0) | np.less(upper, 0)):
            raise InputError(f"bounds exclude zero near {place}, so no mu switches the control off")
        adjoint = solve(
            replace(problem, mu=0, bounds=(0, 0)),
            mesh,
            scheme=scheme,
            rtol=rtol,
            max_iterations=max_iterations,
            solver_parameters=solver_parameters,
            progress=progress,
        ).adjoint
        means = control.means(adjoint.dat.data_ro)
        return domain.largest(means[np.where(means < 0, upper, lower) != 0])
