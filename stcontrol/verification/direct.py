"""P1 equations with pinned vertices, solved to round-off by MUMPS."""

import firedrake as fd
import numpy as np
from numpy.typing import NDArray
from ufl import Form
from ufl.algorithms import expand_derivatives

from ..backend.taping import pinned_to
from ..linear.low_rank import Direct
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
    matrix = fd.assemble(fd.derivative(residual, unknown), bcs=condition).petscmat
    # The terms without the unknown need far fewer kernels than all, and a KSP needs none.
    rest = expand_derivatives(fd.replace(residual, {unknown: fd.zero(unknown.ufl_shape)}))
    constant = fd.assemble(rest).dat.data_ro.ravel() if rest.arguments() else 0.0
    direct = Direct(MUMPS)
    direct.take(matrix, ())
    vector, load = matrix.createVecs()

    def solved(right: Array) -> Array:
        load.array[:] = np.where(pinned, 0, right)
        direct.apply(None, load, vector)
        if not np.isfinite(vector.norm()):  # So PETSc marks the result of a failed factorisation.
            raise fd.ConvergenceError("The adjoint equation is singular.")
        return np.array(vector.array_r)

    try:
        first = solved(constant + np.zeros(len(pinned)))
        matrix.mult(vector, load)
        correction = solved(constant - load.array_r)
        return -(first + correction), np.abs(correction) + np.abs(solved(_DIGITS * np.abs(terms)))
    finally:
        direct.destroy()
