"""The right sides of both equations. Each datum is integrated once."""

import firedrake as fd
import numpy as np
from ufl import Form

from ..mesh.functions import with_components
from . import equations, terms
from .coefficients import Coefficients
from .component import Component
from .mesh_data import assembled
from .unknowns import WIDTH, Array, Unknowns, by_node


def assembled_loads(k: Coefficients) -> tuple[Array, float]:
    """Return both right sides and the tracking term for u = 0, or name a datum that is NaN."""
    state, adjoint, at_zero = zip(*map(_loads, k.components), strict=True)
    total = float(k.domain.comm.allreduce(sum(at_zero)))
    return Unknowns(by_node(state), by_node(adjoint)).array(), total


def _loads(c: Component) -> tuple[Array, Array, float]:
    domain, v = c.domain, fd.TestFunction(c.domain.p1)

    def total(loads: dict[str, Form]) -> Array:
        parts = (domain.finite(name + c.index, assembled(k, domain)) for name, k in loads.items())
        return sum(parts, np.zeros(domain.owned))

    # The hats sum to one, so the rows that the adjoint leaves free can collect the squares.
    spare, q = Unknowns(*fd.TestFunction(with_components(domain.p1, WIDTH)))
    end = 0 if c.terminal_target is None else c.terminal_target
    squares = {
        "target": terms.observation(c, c.target / 2, c.target * spare, c.dx_data),
        "terminal_target": terms.final_observation(c, end / 2, end * spare),
    }
    adjoint, at_zero = np.zeros(domain.owned), 0.0
    for name, form in equations.adjoint_loads(c, q).items():
        rows = assembled(form + squares[name], domain)
        square, load = Unknowns.of(np.broadcast_to(rows.T, (WIDTH, domain.owned)).T)
        adjoint, at_zero = adjoint + domain.finite(name + c.index, load), at_zero + square.sum()

    loads = equations.state_loads(c, v)
    for name, idle in (("source", 0.0), ("initial", c.nodal_offset)):
        datum = getattr(c.part, name)
        if isinstance(datum, float) and isinstance(idle, float) and datum == idle:
            del loads[name]
    return total(loads), adjoint, at_zero
