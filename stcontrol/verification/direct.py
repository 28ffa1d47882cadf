"""P1 equations with pinned vertices, solved to round-off by MUMPS."""

from collections.abc import Iterable

import firedrake as fd
import numpy as np
from numpy.typing import NDArray
from ufl import Form
from ufl.algorithms import expand_derivatives

from ..backend.assembly import MatrixAssembler
from ..linear.blocks import add_entries, pin
from ..linear.low_rank import Direct
from ..linear.plan import MUMPS
from ..mesh.parallel.graph import global_numbers, node_graph
from ..optimality.coefficients import Coefficients
from ..optimality.stored_heat import Block
from ..optimality.unknowns import Array

# Newton stops on the size of its step. Its residual may start at round-off and never fall.
NEWTON = {"snes_rtol": 0, "snes_atol": 0, "snes_stol": 1e-9, "snes_max_it": 50, **MUMPS}
_DIGITS = 1e-15  # The rules of quadrature are tabulated to fifteen.


def solve_linear(
    k: Coefficients,
    residual: Form,
    unknown: fd.Function,
    pinned: NDArray[np.bool_],
    terms: Array,
    blocks: Iterable[Block] = (),
) -> tuple[Array, Array]:
    """Solve for an `unknown` that is zero where pinned. Return it and the size of its round-off.

    That is the correction of a second Newton step, plus the effect of rounding `terms`. These are
    the largest terms of the right side, which may cancel almost entirely. The matrix gains the
    transposes of the `blocks`.
    """
    count, form = len(k.sizes), expand_derivatives(fd.derivative(residual, unknown))
    matrix = MatrixAssembler(form, node_graph(k.domain, count), "aij").assemble()
    for row, column, nodes, entries in blocks:
        first = np.where(nodes < 0, -count, count * global_numbers(k.domain)[nodes])
        add_entries(matrix, first + column, first + row, entries.transpose(0, 2, 1))
    matrix.assemble()
    pin(matrix, np.flatnonzero(pinned))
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
