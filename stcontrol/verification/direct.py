"""P1 equations with pinned vertices, solved to round-off by MUMPS."""

import firedrake as fd
import numpy as np
from numpy.typing import NDArray
from ufl import Form

from ..backend.taping import pinned_to
from ..linear.plan import MUMPS
from ..optimality.unknowns import Array

# Newton stops on the size of its step. Its residual may start at round-off and never fall.
NEWTON = {"snes_rtol": 0, "snes_atol": 0, "snes_stol": 1e-9, "snes_max_it": 50, **MUMPS}
_DIGITS = 1e-15  # The rules of quadrature are tabulated to fifteen.


def solve_linear(
    residual: Form, unknown: fd.Function, pinned: NDArray[np.bool_], terms: Array
) -> tuple[Array, Array]:
    """Solve for an `unknown` that is zero where pinned. Return it and the size of its round-off.

    That is the correction of a second Newton step, plus the effect of rounding `terms`. These are
    the largest terms of the right side, which may cancel almost entirely.
    """
    space = unknown.function_space()
    condition = pinned_to(fd.Function(space), pinned)
    matrix = fd.assemble(fd.derivative(residual, unknown), bcs=condition)
    solver = fd.LinearSolver(matrix, solver_parameters={"ksp_type": "preonly", **MUMPS})
    correction = fd.Function(space)
    for _ in range(2):
        solver.solve(correction, fd.assemble(residual, bcs=condition))
        unknown.dat.data[:] -= correction.dat.data_ro
    rounding, effect = fd.Cofunction(space.dual()), fd.Function(space)
    rounding.dat.data.reshape(-1)[:] = np.where(pinned, 0, _DIGITS * np.abs(terms))
    solver.solve(effect, rounding)
    noise = np.abs(correction.dat.data_ro) + np.abs(effect.dat.data_ro)
    return unknown.dat.data_ro.flatten(), noise.ravel()
