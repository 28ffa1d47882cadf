"""What in a system can keep Newton's method from a solution, or make one spurious."""

import math

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..problem.problem import Dirichlet
from ..ranks import warn
from . import terms
from .system import System
from .unknowns import Unknowns


def suspicions(system: System, residual: float) -> tuple[str | None, list[str]]:
    """Return a fault of the system if there is one, and hints, after a solve has failed."""
    hints = [_ill_posed(system), _too_fast(system)]
    if residual > 1e3 and system.problem.reaction is not None:
        hints.insert(0, "The iterates diverged. Check that the reaction cannot blow the state up.")
    if system.scheme == "paper":
        hints.append("Try scheme='consistent', which is better posed when diffusion is slow.")
    return _not_smooth(system), list(filter(None, hints))


def warn_if_too_coarse(system: System) -> None:
    """Warn of convection that outruns diffusion in a cell, and of growth within one time step."""
    comm, step = system.domain.comm, system.domain.longest_time_step()
    if convection := _too_fast(system):
        warn(comm, f"The result may oscillate. {convection}")
    if rate := _growth_above(1 / step, system, shares=[1]):
        warn(comm, f"The result may be spurious. {_too_coarse(rate, step)}")


def singular_growth(scheme: str, steps: float) -> float:
    """Return about the least cT at which the scheme for u′ = cu on equal steps is singular.

    The time derivative is a central difference, whose second mode meets the true one after a
    growth by a power of `steps`. This is a fit to the eigenvalue of least modulus.
    """
    offset, slope = (1.0, 1.16) if scheme == "paper" else (0.3, 2.25)
    return min(steps, offset + slope * math.log(steps))


def _not_smooth(system: System) -> str | None:
    """Look for a value of the iterate, or zero, at which R, R′ or R″ does not exist."""
    if system.problem.reaction is None:
        return None
    domain, state = system.domain, Unknowns.of(system.values).state
    u = fd.Function(domain.p1)
    names = "The reaction", "The reaction's derivative", "The reaction's second derivative"
    for name, term in zip(names, system.coefficients.reaction(u), strict=True):
        # A root fails on one side of its zero, and a first step may go to either.
        for values in (0 * state, state, -1e-3 * np.abs(state)):
            u.dat.data[:] = values
            is_bad = ~np.isfinite(domain.at_vertices(term)) & (np.abs(values) < 100)
            if found := domain.comm.allreduce(values[is_bad][:1].tolist()):
                return (
                    f"{name} is NaN or infinite at u = {found[0] + 0:.3g}. reaction must be twice "
                    "differentiable for all u. Round off a root or a power: write "
                    "(u**2 + 1e-12)**(p / 2) for abs(u)**p."
                )
    return None


def _too_fast(system: System) -> str | None:
    if (peclet := system.coefficients.transport.peclet()) <= 1 + 1e-9:
        return None
    return (
        f"The mesh is too coarse for the convection: a cell has the Peclet number {peclet:.3g}. "
        "Above 1, a steep layer spreads wiggles. Divide the steps in space by that number."
    )


def _ill_posed(system: System) -> str | None:
    step, duration = system.domain.longest_time_step(), system.domain.lengths[-1]
    limit = singular_growth(system.scheme, duration / step) / duration
    # The iterate of a failed solve is no guide to the state, so look between it and zero too.
    rate = _growth_above(limit, system, shares=np.linspace(0, 1, 11).tolist())
    if rate is None:
        return None
    return (
        f"{_too_coarse(rate, step)} Over a time of {duration:.3g} these steps are safe up to the "
        f"rate {limit:.3g}. That limit rises slowly with their number, so a shorter time helps too."
    )


def _too_coarse(rate: float, step: float) -> str:
    return (
        "The mesh is too coarse in time for the reaction to give a well-posed discrete state: "
        f"perturbations grow at the rate {rate:.3g}, and cells span up to {step:.3g} in time. "
        f"Use time steps well below {min(step, 1 / rate):.3g}."
    )


def _growth_above(limit: float, system: System, shares: list[float]) -> float | None:
    """Return the rate at which perturbations of the state grow, if it reaches `limit`.

    That is the largest −R′(u) at the given shares of the iterate, less the decay by diffusion.
    """
    if system.problem.reaction is None:
        return None
    domain, share = system.domain, fd.Constant(1.0)
    slope, rate = system.coefficients.reaction(share * Unknowns(*system.iterate).state)[1], 0.0
    for value in shares:
        share.assign(value)
        rate = np.fmax.reduce(-domain.at_vertices(slope), initial=rate)
    rate = domain.comm.allreduce(rate, op=MPI.MAX)
    if rate >= limit:
        rate -= _slowest_decay(system)
    return rate if rate >= limit else None


def _slowest_decay(system: System) -> float:
    """Estimate the least eigenvalue of −Δx with the wall conditions, by one inverse iteration."""
    domain, k = system.domain, system.coefficients
    w, v = fd.Function(domain.p1), fd.TestFunction(domain.p1)
    # A penalty holds w on the Dirichlet walls, and a shift keeps the matrix regular without them.
    penalty = fd.Function(domain.p1)
    stiff = 1e8 * k.transport.typical / domain.lengths[:-1].min() ** 2
    for wall in k.walls:
        if isinstance(wall.condition, Dirichlet):
            penalty.dat.data[wall.vertices] = stiff
    shift = fd.Constant(1 / domain.lengths[-1])
    lumped = fd.dx(domain=domain.mesh, degree=1, scheme="KMV")
    equation = (
        terms.diffusion(k, w, v)
        + terms.exchange(k, w, v)
        + ((shift + penalty) * w - 1) * v * lumped
    )
    options = {"snes_type": "ksponly", "ksp_type": "gmres", "pc_type": "gamg"}
    try:
        fd.solve(equation == 0, w, solver_parameters=options)
    except fd.ConvergenceError:
        return 0.0
    return float(
        fd.assemble(terms.diffusion(k, w, w) + terms.exchange(k, w, w)) / fd.assemble(w**2 * k.dx)
    )
