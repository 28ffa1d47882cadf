"""Tell a local minimum from a saddle, by the least curvature of J on the inactive sets.

There J has a Hessian H in L², which is ρ plus a term from the state. With the slope 1/(ρ − σ),
Newton's matrix applies (H − σ)⁻¹. It has one negative eigenvalue for each node and each unknown
of its border, and one more for each eigenvalue of H below σ. MUMPS counts them, so no direction can
be missed.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg
from firedrake.petsc import PETSc

from ..backend.versions import options_manager
from ..linear.low_rank import LowRank, bordered
from ..linear.plan import MUMPS
from ..optimality.jacobian import Jacobian
from ..optimality.system import System
from ..optimality.unknowns import WIDTH, Array
from .report import EMPTY, FAIL, PASS, Check, not_made

NAME = "least curvature"
_LANCZOS_STEPS = 40
# ScaLAPACK, which the last option keeps out, would not count its share of the pivots.
_SYMMETRIC = {**MUMPS, "pc_type": "cholesky", "ksp_type": "preonly", "mat_mumps_icntl_13": 1}


def least_curvature(system: System, values: Array, is_inactive: Any, z: Array) -> Check:
    """Return the least eigenvalue of H over ρ, at these `values` of u and p, and at z."""
    penalty = system.control.penalty
    if not system.comm.allreduce(np.count_nonzero(is_inactive)):
        return Check(NAME, None, None, EMPTY, "0 cells")
    system.move_to(values)
    jacobian = Jacobian(system, {})
    try:
        for shift in (0, *-(4.0 ** np.arange(30))):
            curvature = np.where(is_inactive, penalty.rho * (1 - shift), np.inf)
            system.hold(control := penalty.inverse(z, curvature))
            if (ksp := _factorised(jacobian.assemble(), jacobian.terms)) is not None:
                break
        else:
            return not_made(NAME, "Newton's matrix is singular to round-off.")

        def inverse(direction: Array) -> Array:
            solution, load = ksp.getOperators()[0].createVecs()
            direction, size = np.sqrt(penalty.rho) * direction, system.pinned.size
            right = system.control.rows(control.response(direction)) / system.equation_units
            load.array[:size] = np.where(system.pinned, 0, right)[:, ::-1].ravel()
            ksp.solve(load, solution)
            change = system.control.change(
                solution.array_r[:size].reshape(-1, WIDTH) * system.units
            )
            return np.sqrt(penalty.rho) * control.response(direction - change)

        start = is_inactive * system.domain.scattered(system.control.operator.centres())
        least = float(shift + 1 / _largest_eigenvalue(inverse, start, penalty.integral))
        ksp.destroy()
    finally:
        jacobian.free()
    if not shift:
        return Check(NAME, least, 0, PASS, "in units of rho", at_least=True)
    note = "This is a saddle and no minimum. Solve again from another initial_guess."
    return Check(NAME, least, 0, FAIL, note, at_least=True)


def _factorised(matrix: PETSc.Mat, terms: Sequence[LowRank]) -> PETSc.KSP | None:
    """Return a solver for the matrix with its equations swapped, if H − σ is positive definite."""
    plain, comm, size = bordered(matrix, terms), matrix.comm, matrix.local_size[0]
    rows = np.arange(*plain.getOwnershipRange(), dtype=PETSc.IntType)
    others = np.concatenate([rows[:size].reshape(-1, WIDTH)[:, ::-1].ravel(), rows[size:]])
    swapped, same = (PETSc.IS().createGeneral(k, comm) for k in (others, rows))
    negative = plain.size[0] - matrix.size[0] // WIDTH
    symmetric = plain.permute(swapped, same)
    plain.destroy()
    symmetric.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    ksp, options = PETSc.KSP().create(comm), options_manager(_SYMMETRIC, "stcontrol_inertia")
    ksp.setOperators(symmetric)
    options.set_from_options(ksp)
    with options.inserted_options():
        ksp.setUp()
    pc = ksp.getPC()
    if not pc.getFailedReason() and pc.getFactorMatrix().getMumpsInfog(12) == negative:
        return ksp
    ksp.destroy()
    return None


def _largest_eigenvalue(
    apply: Callable[[Array], Array], start: Array, integral: Callable[[Array], float]
) -> float:
    """Run Lanczos's method on an operator that is symmetric in L²."""
    vector, before = start / np.sqrt(integral(start**2)), 0 * start
    diagonal, beside = [], [0.0]
    for _ in range(_LANCZOS_STEPS):
        image = apply(vector) - beside[-1] * before
        diagonal.append(integral(image * vector))
        image -= diagonal[-1] * vector
        beside.append(np.sqrt(integral(image**2)))
        if beside[-1] <= 1e-10 * max(diagonal):
            break
        before, vector = vector, image / beside[-1]
    return float(scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[1:-1])[-1])
