"""What in a system can keep Newton's method from a solution."""

import math
from typing import Any

import firedrake as fd
import numpy as np

from .coefficients import CAUSAL
from .doubts import growth_above, lost_digits, striped, too_coarse, too_fast, too_sharp
from .stripes import Stripes
from .system import System

_BEYOND = (1e-6, 1e-4, 1e-2)  # Shares of the state. The first that fails names u most closely.


def suspicions(system: System, residual: float) -> tuple[str | None, list[str]]:
    """Return a fault of the system if there is one, and hints, after a solve has failed."""
    hints = [_ill_posed(system), too_fast(system), too_sharp(system), lost_digits(system)]
    if system.has_fronts and np.isfinite(residual) and not system.is_causal:
        hints.append(striped(system, Stripes.of(system)))
    if residual > 1e3 and system.problem.reaction is not None:
        hints.insert(0, "The iterates diverged. Check that the reaction cannot blow the state up.")
    if system.scheme == "paper":
        hints.append("Try scheme='auto', which is better posed when diffusion is slow.")
    return _out_of_range(system) or _not_smooth(system), list(filter(None, hints))


def singular_growth(scheme: str, steps: float) -> float:
    """Return about the least cT at which the scheme for u′ = cu on equal steps is singular.

    The time derivative is a central difference, whose second mode meets the true one after a
    growth by a power of `steps`. This is a fit to the eigenvalue of least modulus.
    """
    if scheme == CAUSAL:  # It is singular for no real rate, but follows none beyond 1/Δt.
        return steps
    offset, slope = (1.0, 1.16) if scheme == "paper" else (0.3, 2.25)
    return min(steps, offset + slope * math.log(steps))


def _out_of_range(system: System) -> str | None:
    """Look for a law that ends just beyond the iterate, since the steps then stop short of that."""
    if (ranges := system.coefficients.ranges) is None:
        return None
    u = system.iterate.u
    reach = system.sizes * system.domain.largest(u / system.sizes)
    for share in _BEYOND:
        for step in (u, reach, -reach):
            if fault := ranges.fault(u + share * step):
                return (
                    f"{fault}. The steps have come up against that. Give a law that holds for all "
                    "u that the problem can reach, or narrow the bounds."
                )
    return None


def _not_smooth(system: System) -> str | None:
    """Look for a value of the iterate, or near it, at which R, R′ or R″ does not exist."""
    domain, k, state = system.domain, system.coefficients, system.iterate.u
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


def _ill_posed(system: System) -> str | None:
    step, duration = system.domain.longest_time_step(), system.domain.lengths[-1]
    limit = singular_growth(system.scheme, duration / step) / duration
    # The iterate of a failed solve is no guide to the state, so look towards the offset too.
    rate = growth_above(limit, system, shares=np.linspace(0, 1, 11).tolist())
    if rate is None:
        return None
    return (
        f"{too_coarse(rate, step)} Over a time of {duration:.3g} these steps are safe up to the "
        f"rate {limit:.3g}. That limit rises slowly with their number, so a shorter time helps too."
    )
