"""What in a system can keep Newton's method from a solution, or make one spurious."""

import math
from functools import reduce
from typing import Any

import firedrake as fd
import numpy as np

from ..mesh.calculus import time_derivative
from ..mesh.functions import field
from ..problem.conditions import Dirichlet
from ..ranks import warn
from . import terms
from .system import System, unknowns_in
from .unknowns import Array, Unknowns

# The `stripes` at which a result is in doubt.
_STRIPES = 0.03, 0.05
# A J below this share of that for the offset is as good as zero, whatever its own error.
_NEGLIGIBLE = 1e-8


def suspicions(system: System, residual: float) -> tuple[str | None, list[str]]:
    """Return a fault of the system if there is one, and hints, after a solve has failed."""
    hints = [_ill_posed(system), _too_fast(system)]
    if system.has_fronts and np.isfinite(residual):
        hints.append(_striped(system))
    if residual > 1e3 and system.problem.reaction is not None:
        hints.insert(0, "The iterates diverged. Check that the reaction cannot blow the state up.")
    if system.scheme == "paper":
        hints.append("Try scheme='consistent', which is better posed when diffusion is slow.")
    return _not_smooth(system), list(filter(None, hints))


def warn_if_too_coarse(system: System, *, trust_steps: bool = False) -> None:
    """Warn of convection that outruns diffusion, and of growth that the mesh cannot follow.

    `trust_steps` says that an estimate of the error has shown long cells to do no harm.
    """
    comm, step = system.domain.comm, system.domain.longest_time_step()
    if convection := _too_fast(system):
        warn(comm, f"The result may oscillate. {convection}")
    rate = None if trust_steps else _growth_above(1 / step, system, shares=[1])
    narrow = _too_narrow(system) if system.has_fronts and not trust_steps else None
    if rate:
        warn(comm, f"The result may be spurious. {_too_coarse(rate, step)}")
    elif system.has_fronts and (cause := narrow or _striped(system)):
        warn(comm, f"The result may be spurious. {cause}")
    elif system.has_fronts and (cause := _too_rough(system)):
        warn(comm, f"J may be inaccurate. {cause}")


def stripes(system: System) -> tuple[float, float]:
    """Measure what in the iterate alternates from one time step to the next.

    Return its mean size relative to the state's, and about what it changes in J, relative to J.
    That is what damping it would do, plus what the adjoint gives for the force R″ a² / 2 that
    stripes of size a add to the reaction.
    """
    domain, k = system.domain, system.coefficients
    step, masses = domain.cell_extents([-1])[:, 0], system.masses[:: len(k.sizes)]
    u, p = (values.reshape(-1, len(k.sizes)).T for values in Unknowns.of(system.values))
    bends = k.reaction(unknowns_in(system.iterate).state).bends

    def rough(values: Array) -> Array:
        rate = fd.Function(domain.dg0).interpolate(time_derivative(field(domain.p1, values)))
        smooth = domain.cell_means(domain.cell_load(rate.dat.data_ro) / masses)
        return np.asarray(step * (rate.dat.data_ro - smooth))

    sums = np.zeros(4)
    for c, scale in enumerate(k.sizes**-2):
        in_u, own = rough(u[c]), (np.nan_to_num(domain.at_vertices(b[c][c])) for b in bends)
        squares, product = (
            domain.cell_load(in_u**2 / 12),
            domain.cell_load(in_u * rough(p[c]) / step),
        )
        push = np.abs(sum(map(np.multiply, own, p)))
        sums += [scale * squares.sum(), scale * masses @ u[c] ** 2, product.sum(), squares @ push]
    total, size, damping, force = system.comm.allreduce(sums)
    objective, change = system.objective, (abs(damping) + force) / 2
    return math.sqrt(total / size) if size else 0, change / objective if objective > 0 else 0


def singular_growth(scheme: str, steps: float) -> float:
    """Return about the least cT at which the scheme for u′ = cu on equal steps is singular.

    The time derivative is a central difference, whose second mode meets the true one after a
    growth by a power of `steps`. This is a fit to the eigenvalue of least modulus.
    """
    offset, slope = (1.0, 1.16) if scheme == "paper" else (0.3, 2.25)
    return min(steps, offset + slope * math.log(steps))


def _not_smooth(system: System) -> str | None:
    """Look for a value of the iterate, or near it, at which R, R′ or R″ does not exist."""
    domain, k, state = system.domain, system.coefficients, Unknowns.of(system.values).state
    u = fd.Function(k.space)
    found = [] if system.problem.reaction is None else [("The reaction", k.reaction(u), True)]
    for c, u_c in k.each(u):
        found += [
            (f"The {w.name} reaction", c.wall_reaction(w, u_c), w.vertices)
            for w in c.reacting_walls
        ]
    # A root fails on one side of its zero, and a first step may go to either. Zero itself counts
    # if the iterate has gone a good part of the way there.
    offset, below = k.nodal_offset, -1e-3 * np.abs(state)
    zero = np.where(np.abs(offset) <= 10 * np.abs(state), -offset, 0)
    tried = zero, state, zero + below, 0 * state, below
    for subject, derivatives, where in found:
        for suffix, term in zip(
            ("", "'s derivative", "'s second derivative"), derivatives, strict=True
        ):
            name, total = subject + suffix, sum(map(abs, _flat(term)))
            for values in tried:
                u.dat.data.reshape(-1)[:] = values
                rows = values.reshape(-1, len(k.sizes))
                is_bad = where & ~np.isfinite(domain.at_vertices(total))
                is_bad &= np.all(np.abs(rows / k.sizes) < 100, axis=1)
                whole = (offset + values).reshape(rows.shape)
                if not (bad := domain.comm.allreduce(whole[is_bad][:1].tolist())):
                    continue
                at = ", ".join(f"{value + 0:.6g}" for value in bad[0])
                return (
                    f"{name} is NaN or infinite at u = {at}. reaction must be twice "
                    "differentiable for all u. Round off a root or a power: write "
                    "(u**2 + 1e-12)**(p / 2) for abs(u)**p."
                )
    return None


def _flat(table: Any) -> list[Any]:
    return [k for row in table for k in _flat(row)] if isinstance(table, list) else [table]


def _too_fast(system: System) -> str | None:
    if system.scheme == "upwind":
        return None
    if (peclet := max(c.transport.peclet() for c in system.coefficients.components)) <= 1 + 1e-9:
        return None
    return (
        f"The mesh is too coarse for the convection: a cell has the Peclet number {peclet:.3g}. "
        "Above 1, a steep layer spreads wiggles. Use scheme='upwind', or divide the steps in space "
        "by that number."
    )


def _too_narrow(system: System) -> str | None:
    """Look for a cell in a front that is wider than two widths √(κ/c) of that front."""
    domain, k = system.domain, system.coefficients
    rates = domain.cell_means(k.growth(Unknowns.of(system.values).state))
    steps = domain.cell_extents(range(domain.dimension)).max(axis=1)
    widths: Any = (c.transport.least for c in k.components if c.transport.slowest)
    excess = domain.largest(
        steps * np.sqrt(np.maximum(rates, 0) / reduce(np.minimum, widths, np.inf))
    )
    if excess <= 2:
        return None
    return (
        f"The mesh is too coarse in space for the reaction: a cell spans {excess:.3g} widths of a "
        "front, which may stick or get a wrong speed. Divide the steps in space by that number."
    )


def _striped(system: System) -> str | None:
    size, change = stripes(system)
    if size < _STRIPES[0] and change < _STRIPES[1]:
        return None
    return (
        "The solution alternates from one time step to the next, as where the state lingers "
        "at an unstable value or the control is a short pulse. Compare with a finer mesh"
        + ("." if system.scheme == "upwind" else ", or with scheme='upwind'.")
    )


def _too_rough(system: System) -> str | None:
    """Look for data that P1 misses by so much that it shows in J."""
    k, objective = system.coefficients, system.objective
    if objective <= _NEGLIGIBLE * system.tracking_at_zero:
        return None
    each = k.each(*unknowns_in(system.iterate))
    jumps = (c.on_face("start", abs((u - c.initial) * p), c.ds_data) for c, u, p in each)
    if fd.assemble(sum(jumps)) > objective / 2:
        return (
            "The state leaves its initial value within less than a time step. "
            "Use shorter steps at the start, or a larger rho."
        )
    missed = sum(
        fd.assemble(terms.observation(c, error := nodal - c.target, error, c.dx_data))
        for c, nodal in k.each(field(k.space, np.nan_to_num(system.target)))
        if c.part.target is not None
    )
    if (share := missed / (2 * objective)) > 0.03:
        return f"The mesh misses the target by {share:.0%} of J. Compare with a finer mesh."
    return None


def _ill_posed(system: System) -> str | None:
    step, duration = system.domain.longest_time_step(), system.domain.lengths[-1]
    limit = singular_growth(system.scheme, duration / step) / duration
    # The iterate of a failed solve is no guide to the state, so look towards the offset too.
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
    u, growth = Unknowns.of(system.values).state, system.coefficients.growth
    rate = max(system.domain.largest(np.maximum(growth(share * u), 0)) for share in shares)
    if rate >= limit and system.problem.components == 1:
        rate -= _slowest_decay(system)
    return rate if rate >= limit else None


def _slowest_decay(system: System) -> float:
    """Estimate the least eigenvalue of −Δx with the wall conditions, by one inverse iteration."""
    domain, (k,) = system.domain, system.coefficients.components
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
