"""Tell a local minimum from a saddle, by the least curvature of J on the inactive sets.

There J has a Hessian H in L², which is ρ plus a term from the state. With the gain 1/(ρ − σ),
Newton's matrix applies (H − σ)⁻¹. It has one negative eigenvalue for each vertex, and one more for
each eigenvalue of H below σ. MUMPS counts them, so no direction can be missed.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from firedrake.petsc import PETSc

from ..backend.versions import options_manager
from ..linear.solver import MUMPS
from ..optimality.jacobian import Jacobian
from ..optimality.system import System
from ..optimality.unknowns import WIDTH, Array, Unknowns
from .report import EMPTY, FAIL, PASS, Check, not_made

NAME = "least curvature"
_LANCZOS_STEPS = 40
# ScaLAPACK, which the last option keeps out, would not count its share of the pivots.
_SYMMETRIC = {**MUMPS, "pc_type": "cholesky", "ksp_type": "preonly", "mat_mumps_icntl_13": 1}


def least_curvature(system: System, values: Array, is_inactive: Array) -> Check:
    """Return the least eigenvalue of H over ρ, at the state and the adjoint in `values`."""
    control, rho = system.control, system.control.rho
    if not system.comm.allreduce(np.count_nonzero(is_inactive)):
        return Check(NAME, None, None, EMPTY, "0 cells")
    system.move_to(values)
    jacobian = Jacobian(system, {})
    try:
        for shift in (0, *(-rho * 4.0 ** np.arange(30))):
            gain = is_inactive / (rho - shift)
            system.hold(system.z, gain)
            if (ksp := _factorised(system, jacobian.assemble())) is not None:
                break
        else:
            return not_made(NAME, "Newton's matrix is singular to round-off.")

        def inverse(direction: Array) -> Array:
            solution, load = ksp.getOperators()[0].createVecs()
            right = Unknowns(0.0, control.load(gain * direction)).array()
            load.array[:] = np.where(system.pinned[:, ::-1], 0, right).ravel()
            ksp.solve(load, solution)
            dp = Unknowns.of(solution.array_r.reshape(-1, WIDTH)).adjoint
            return np.asarray(gain * (direction - control.means(dp)))

        start = is_inactive * system.domain.scattered(control.centres())
        least = float(shift + 1 / _largest_eigenvalue(inverse, start, control.integral)) / rho
        ksp.destroy()
    finally:
        jacobian.free()
    if not shift:
        return Check(NAME, least, 0, PASS, "in units of rho", at_least=True)
    note = "This is a saddle and no minimum. Solve again from another initial_guess."
    return Check(NAME, least, 0, FAIL, note, at_least=True)


def _factorised(system: System, matrix: PETSc.Mat) -> PETSc.KSP | None:
    """Return a solver for the matrix with its equations swapped, if H − σ is positive definite."""
    first, stop = matrix.getOwnershipRange()
    rows = np.arange(first, stop, dtype=PETSc.IntType).reshape(-1, WIDTH)
    plain = matrix.convert("aij", PETSc.Mat())
    swapped, same = (
        PETSc.IS().createGeneral(k.ravel(), system.comm) for k in (rows[:, ::-1], rows)
    )
    symmetric = plain.permute(swapped, same)
    plain.destroy()
    symmetric.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    ksp, options = PETSc.KSP().create(system.comm), options_manager(_SYMMETRIC, "stcontrol_inertia")
    ksp.setOperators(symmetric)
    options.set_from_options(ksp)
    with options.inserted_options():
        ksp.setUp()
    pc, vertices = ksp.getPC(), system.domain.p1.dim()
    if not pc.getFailedReason() and pc.getFactorMatrix().getMumpsInfog(12) == vertices:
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
