"""Solve Newton's linear systems: GMRES with multigrid, or what `solver_parameters` asks for."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from ..backend.phases import phase
from ..backend.versions import options_manager
from ..mesh.box import find_box
from ..mesh.capacity import factorisation_fits, fits
from ..mesh.domain import Domain
from ..ranks import together
from . import columns
from .coarsening import GRID_RATIO
from .multigrid import Hierarchy, hierarchy
from .options import blaming, checked_options

# New levels and factors cost about as much as this many iterations.
_LAGGED_ITERATIONS = 8
# Up to about this size MUMPS is faster than a multigrid that solves on columns.
_FEW_VERTICES = 10_000
# Beyond this h²/κΔt ILU seldom works, so it gets only a short trial.
_UNSTABLE, _TRIAL_ITERATIONS = 6, 20
# The flexible variant keeps its preconditioned vectors, which saves one cycle in three or four.
_KRYLOV = {"ksp_type": "fgmres", "ksp_gmres_restart": 50}
MUMPS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
_NEED_AIJ = ("gamg", "hypre", "ml", "fieldsplit", "hmg", "cp", "deflation", "eisenstat")
_MULTIGRID = {
    "pc_type": "mg",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_sub_pc_type": "ilu",
    "mg_coarse_ksp_type": "preonly",
    **{f"mg_coarse_{key}": value for key, value in MUMPS.items()},
}


class LinearResult(NamedTuple):
    """A solution with the work it took. `failure` is PETSc's reason if it is no solution."""

    values: NDArray[np.float64]
    iterations: int
    failure: str | None

    def after(self, attempt: "LinearResult") -> "LinearResult":
        """Return this result with the work of a failed attempt added."""
        return self._replace(iterations=attempt.iterations + self.iterations)


class LinearSolver:
    """The solver for all the Newton steps on one mesh. It is set up at its first use.

    `diffusion` is the least in Q.
    """

    def __init__(
        self,
        domain: Domain,
        parameters: Mapping[str, Any],
        say: Callable[[str], None],
        diffusion: float = 1,
    ) -> None:
        self._domain, self._parameters, self._diffusion = domain, parameters, diffusion
        self._ksp: PETSc.KSP | None = None
        self._hierarchy: Hierarchy | None = None
        # These are refilled, not replaced: PCMG keeps the first matrix of a level for residuals.
        self._coarse: list[PETSc.Mat] = []
        self._unblocked = PETSc.Mat()
        self._say, self._on_columns, self._fell_back = say, False, False

    def solve(
        self, matrix: PETSc.Mat, right: NDArray[np.float64], rtol: float, *, similar: bool = False
    ) -> LinearResult:
        """Solve to `rtol`. If the default fails, a stronger smoother and then MUMPS take over.

        For a matrix that is `similar` to the last, the default first tries the last one's levels.
        """
        lag = similar and bool(self._coarse) and not self._parameters
        result = self._solve(matrix, right, rtol, lag=lag)
        if lag and result.failure:
            result = self._solve(matrix, right, rtol).after(result)
        if result.failure is None or self._parameters or self._hierarchy is None:
            return result
        if self._may_turn_to_columns():
            self.close()
            self._on_columns = True
            self._say(
                f"  ILU failed ({result.failure}), so the multigrid solves on columns in time"
            )
            return self.solve(matrix, right, rtol).after(result)
        if not factorisation_fits(self._domain.p1.dim(), self._domain.dimension, self._domain.comm):
            return result._replace(failure=f"{result.failure}, and MUMPS would not fit in memory")
        self.close()
        self._fell_back = True
        self._say(f"  multigrid failed ({result.failure}), so MUMPS takes over on this mesh")
        return self._solve(matrix, right, rtol).after(result)

    def close(self) -> None:
        """Free the factors and the levels."""
        for petsc_object in (self._ksp, self._unblocked, *self._coarse):
            if petsc_object is not None:
                petsc_object.destroy()
        self._ksp, self._hierarchy, self._coarse = None, None, []
        PETSc.garbage_cleanup(self._domain.comm)

    def _may_turn_to_columns(self) -> bool:
        domain, vertices = self._domain, self._domain.p1.dim()
        if self._parameters or self._on_columns or domain.dimension == 1:
            return False
        return vertices > _FEW_VERTICES and fits(columns.BYTES_PER_VERTEX * vertices, domain.comm)

    def _solve(
        self, matrix: PETSc.Mat, right: NDArray[np.float64], rtol: float, *, lag: bool = False
    ) -> LinearResult:
        ksp = self._ksp = self._ksp or self._create(matrix.getBlockSize())
        if self._hierarchy is not None and not lag:
            self._hierarchy.coarsen(matrix, self._coarse)
        needs_aij = self._parameters.get("pc_type") in _NEED_AIJ
        if self._parameters.get("mat_type", "aij" if needs_aij else "baij") == "aij":
            matrix = matrix.convert("aij", self._unblocked)
        ksp.setOperators(matrix)
        if self._hierarchy is not None:
            for level, operator in enumerate([*reversed(self._coarse), matrix]):
                smoother = ksp.getPC().getMGSmoother(level)
                smoother.setOperators(operator)
                smoother.getPC().setReusePreconditioner(lag)
        ksp.setTolerances(max_it=_LAGGED_ITERATIONS if lag else self._max_iterations)
        if "ksp_rtol" not in self._parameters:
            ksp.setTolerances(rtol=rtol)
        solution, load = matrix.createVecs()
        load.array[:] = right.ravel()
        with phase("GMRES"), blaming(self._parameters, ksp), self._options.inserted_options():
            ksp.solve(load, solution)
        values = solution.array_r.reshape(right.shape).copy()
        del solution, load
        PETSc.garbage_cleanup(self._domain.comm)  # Under MPI nothing else frees dropped objects.
        reason = ksp.getConvergedReason()
        failure = None
        if reason < 0:
            failure = next(k for k, v in vars(PETSc.KSP.ConvergedReason).items() if v == reason)
        elif self._domain.anywhere(~np.isfinite(values)):
            failure = "DIVERGED_NANORINF"
        return LinearResult(values, ksp.getIterationNumber(), failure)

    def _create(self, width: int) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._domain.comm)
        options = _with_defaults({"pc_type": "lu"} if self._fell_back else self._parameters)
        if options["pc_type"] == "mg":
            self._hierarchy = hierarchy(self._domain)
            if self._hierarchy is None:
                options.update(MUMPS)
            else:
                options |= self._smoothers(len(self._hierarchy.interpolations))
                if (
                    _excess(self._domain, self._diffusion) > _UNSTABLE
                    and self._may_turn_to_columns()
                ):
                    options["ksp_max_it"] = _TRIAL_ITERATIONS
        self._options = options_manager(options, "stcontrol")
        if self._hierarchy is not None:
            ksp.setOptionsPrefix(self._options.options_prefix)  # The levels take it when made.
            self._hierarchy.attach(ksp.getPC(), width)
        with blaming(self._parameters, ksp):
            self._options.set_from_options(ksp)
        if self._hierarchy is not None and self._on_columns:
            columns.attach(ksp.getPC(), self._domain, self._hierarchy.interpolations, width)
        self._max_iterations = ksp.max_it
        return ksp

    def _smoothers(self, finest: int) -> dict[str, Any]:
        """Return the options of the levels up to `finest`, less those that the user has set."""
        options = {}
        for level in range(1, finest + 1):
            if self._on_columns:
                smoother = columns.OPTIONS
            else:
                smoother = _ilu(self._domain, self._diffusion, is_finest=level == finest)
            for key, value in smoother.items():
                names = f"mg_levels_{key}", f"mg_levels_{level}_{key}"
                if self._parameters.keys().isdisjoint(names):
                    options[names[1]] = value
        return options


def _excess(domain: Domain, diffusion: float) -> float:
    """Return h²/κΔt for a box, and zero for any other mesh."""
    box = find_box(domain)
    return float(box.steps[:-1].max() ** 2 / (diffusion * box.steps[-1])) if box else 0


def _ilu(domain: Domain, diffusion: float, *, is_finest: bool) -> dict[str, Any]:
    """Return the options of a smoother. It needs more fill the more ∂t outweighs diffusion."""
    if domain.dimension == 1:  # ∂t wins on the coarse levels, and fill is cheap on a plane mesh.
        order, fill, overlap = "rcm", 4, 4
    elif excess := _excess(domain, diffusion):
        # Fill is cheap on the coarser levels, which need it sooner. An odd one helps neither.
        fill = 2 * int(excess > 1) if is_finest else 4 * int(excess * GRID_RATIO**2 > 1)
        order, overlap = "natural", fill
    else:  # Against no fill the time is the same, in 0.6 of the iterations.
        order, fill, overlap = "rcm", 1, 0
    options = {"sub_pc_factor_mat_ordering_type": order}
    if overlap and domain.comm.size > 1:  # What the fill gains would be lost at the ranks' borders.
        options |= {"pc_type": "asm", "pc_asm_overlap": str(overlap)}
    return options | {"sub_pc_factor_levels": fill}


def checked_parameters(parameters: object, comm: MPI.Comm) -> dict[str, Any]:
    """Return the user's PETSc options as a flat dict, after trying them on an empty solver."""
    with together(comm) as same:
        same["solver_parameters"] = flat = checked_options(parameters, comm.size)
    ksp = PETSc.KSP().create(comm)
    with blaming(flat, ksp):
        options_manager(_with_defaults(flat), "stcontrol").set_from_options(ksp)
    ksp.destroy()
    return flat


def _with_defaults(parameters: Mapping[str, Any]) -> dict[str, Any]:
    preset = {"mg": _MULTIGRID, "lu": MUMPS}.get(parameters.get("pc_type", "mg"), {})
    # The default gives up early because it has MUMPS to turn to. A user's choice does not.
    options = {**_KRYLOV, "ksp_max_it": 1000 if parameters else 100, **preset, **parameters}
    options.pop("mat_type", None)
    if "ksp_type" not in parameters and {"ksp_pc_side", "ksp_norm_type"} & set(parameters):
        options["ksp_type"] = "gmres"  # The flexible variant has only one side.
    if options["ksp_type"] == "gmres":
        options.setdefault("ksp_pc_side", "right")  # So that the tolerance is on the true residual.
    return options
