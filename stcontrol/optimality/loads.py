"""The right sides of both equations. Each datum is integrated once."""

import firedrake as fd
import numpy as np
from ufl import Form

from . import equations, terms
from .coefficients import Coefficients
from .mesh_data import assembled
from .unknowns import WIDTH, Array, Unknowns


def assembled_loads(k: Coefficients, space: fd.FunctionSpace) -> tuple[Array, float]:
    """Return both right sides and the tracking term for u = 0, or name a datum that is NaN."""
    domain, v = k.domain, fd.TestFunction(k.domain.p1)

    def total(loads: dict[str, Form]) -> Array:
        parts = (domain.finite(name, assembled(form, domain)) for name, form in loads.items())
        return sum(parts, np.zeros(domain.owned))

    # The hats sum to one, so the rows that the adjoint leaves free can collect the squares.
    spare, q = Unknowns(*fd.TestFunction(space))
    end = 0 if k.terminal_target is None else k.terminal_target
    squares = {
        "target": terms.observation(k, k.target / 2, k.target * spare, k.dx_data),
        "terminal_target": terms.final_observation(k, end / 2, end * spare),
    }
    adjoint, at_zero = np.zeros(domain.owned), 0.0
    for name, form in equations.adjoint_loads(k, q).items():
        rows = assembled(form + squares[name], domain)
        square, load = Unknowns.of(np.broadcast_to(rows.T, (WIDTH, domain.owned)).T)
        adjoint, at_zero = adjoint + domain.finite(name, load), at_zero + square.sum()

    loads = equations.state_loads(k, v)
    for name in ("source", "initial"):
        if isinstance(datum := getattr(k.problem, name), float) and not datum:
            del loads[name]
    state = total(loads)
    total({"boundary alpha": terms.exchange(k, fd.Constant(1), v)})
    return Unknowns(state, adjoint).array(), float(domain.comm.allreduce(at_zero))
