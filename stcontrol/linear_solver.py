"""Solve Newton's linear systems: GMRES with multigrid, or what `solver_parameters` asks for."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray
from petsctools import OptionsManager, flatten_parameters

from .arguments import unwrapped
from .errors import InputError
from .mesh.capacity import factorisation_fits
from .mesh.domain import Domain
from .multigrid import Hierarchy

_KRYLOV = {"ksp_type": "gmres", "ksp_gmres_restart": 50}
MUMPS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
_MULTIGRID = {
    "pc_type": "mg",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_sub_pc_type": "ilu",
    "mg_levels_sub_pc_factor_mat_ordering_type": "rcm",
    "mg_coarse_ksp_type": "preonly",
    **{f"mg_coarse_{key}": value for key, value in MUMPS.items()},
}


@dataclass(frozen=True)
class LinearResult:
    """A solution with the work it took. `failure` is PETSc's reason if it is no solution."""

    values: NDArray[np.float64]
    iterations: int
    failure: str | None


class LinearSolver:
    """The solver for all the Newton steps on one mesh. It is set up at its first use."""

    def __init__(
        self,
        domain: Domain,
        pinned: NDArray[np.bool_],
        parameters: Mapping[str, Any],
        say: Callable[[str], None],
    ) -> None:
        self._domain, self._pinned, self._parameters = domain, pinned, parameters
        self._ksp: PETSc.KSP | None = None
        self._hierarchy: Hierarchy | None = None
        self._unblocked = PETSc.Mat()  # Refilled in each step, as the levels' matrices are.
        self._say, self._fell_back = say, False

    def solve(self, matrix: PETSc.Mat, right: NDArray[np.float64], rtol: float) -> LinearResult:
        """Solve to `rtol`. If the default multigrid fails, MUMPS takes over on this mesh."""
        with _blaming(self._parameters):
            result = self._solve(matrix, right, rtol)
        if result.failure is None or self._parameters or self._hierarchy is None:
            return result
        domain = self._domain
        if not factorisation_fits(domain.p1.dim(), domain.dimension, domain.comm):
            return replace(result, failure=f"{result.failure}, and MUMPS would not fit in memory")
        self.close()
        self._fell_back = True
        self._say(f"  multigrid failed ({result.failure}), so MUMPS takes over on this mesh")
        direct = self._solve(matrix, right, rtol)
        return replace(direct, iterations=result.iterations + direct.iterations)

    def close(self) -> None:
        """Free the factors and the levels."""
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp = self._hierarchy = None
        PETSc.garbage_cleanup(self._domain.comm)

    def _solve(self, matrix: PETSc.Mat, right: NDArray[np.float64], rtol: float) -> LinearResult:
        ksp = self._ksp = self._ksp or self._create()
        needs_aij = self._parameters.get("pc_type") in ("gamg", "hypre")
        if self._parameters.get("mat_type", "aij" if needs_aij else "baij") == "aij":
            matrix = matrix.convert("aij", self._unblocked)
        ksp.setOperators(matrix)
        if self._hierarchy is not None:
            self._hierarchy.update(ksp.getPC(), matrix)
        if "ksp_rtol" not in self._parameters:
            ksp.setTolerances(rtol=rtol)
        solution, load = matrix.createVecs()
        load.array[:] = right.ravel()
        with self._options.inserted_options():
            ksp.solve(load, solution)
        values = solution.array_r.reshape(right.shape).copy()
        reason = ksp.getConvergedReason()
        failure = None
        if reason < 0:
            failure = next(k for k, v in vars(PETSc.KSP.ConvergedReason).items() if v == reason)
        elif self._domain.anywhere(~np.isfinite(values)):
            failure = "DIVERGED_NANORINF"
        return LinearResult(values, ksp.getIterationNumber(), failure)

    def _create(self) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._domain.comm)
        options = _with_defaults({"pc_type": "lu"} if self._fell_back else self._parameters)
        if options["pc_type"] == "mg":
            hierarchy = Hierarchy(self._domain, self._pinned)
            if self._domain.dimension == 1:
                # ILU(0) is unstable on a plane mesh once ∂t outweighs diffusion, as it does on
                # the coarse levels. Fill is cheap there.
                options.setdefault("mg_levels_sub_pc_factor_levels", 4)
            if hierarchy.interpolations:
                self._hierarchy = hierarchy
            else:
                options.update(MUMPS)
        self._options = OptionsManager(options, default_prefix="stcontrol")
        if self._hierarchy is not None:
            ksp.setOptionsPrefix(self._options.options_prefix)  # The levels take it when made.
            self._hierarchy.attach(ksp.getPC())
        self._options.set_from_options(ksp)
        return ksp


def checked_parameters(parameters: object, comm: MPI.Comm) -> dict[str, Any]:
    """Return the user's PETSc options as a flat dict, after trying them on an empty solver."""
    if parameters is None:
        return {}
    if not isinstance(parameters, Mapping) or not all(isinstance(k, str) for k in parameters):
        raise InputError(f"solver_parameters={parameters!r}: expected a dict of PETSc options")
    flat = {key: unwrapped(value) for key, value in flatten_parameters(dict(parameters)).items()}
    for key in flat:
        if not key.startswith(("ksp_", "pc_", "mg_", "mat_", "sub_", "fieldsplit_")):
            raise InputError(
                f"solver_parameters: {key!r} is no option of the linear solver. Newton's method "
                "is not PETSc's SNES: set it with the arguments rtol and max_iterations."
            )
    if flat.get("mat_type", "aij") not in ("aij", "baij"):
        raise InputError(f"solver_parameters: mat_type={flat['mat_type']!r} must be aij or baij")
    ksp = PETSc.KSP().create(comm)
    with _blaming(flat):
        OptionsManager(_with_defaults(flat), default_prefix="stcontrol").set_from_options(ksp)
    ksp.destroy()
    return flat


@contextmanager
def _blaming(parameters: Mapping[str, Any]) -> Iterator[None]:
    """Report an error of PETSc as one of the user's options, if there are any."""
    try:
        yield
    except PETSc.Error as error:
        if not parameters:
            raise
        reason = str(error).splitlines()[-1].partition("] ")[2]
        raise InputError(f"solver_parameters={dict(parameters)}: PETSc says: {reason}") from error


def _with_defaults(parameters: Mapping[str, Any]) -> dict[str, Any]:
    preset = {"mg": _MULTIGRID, "lu": MUMPS}.get(parameters.get("pc_type", "mg"), {})
    # The default gives up early because it has MUMPS to turn to. A user's choice does not.
    options = {**_KRYLOV, "ksp_max_it": 1000 if parameters else 100, **preset, **parameters}
    options.pop("mat_type", None)
    if options["ksp_type"] == "gmres":
        options.setdefault("ksp_pc_side", "right")  # So that the tolerance is on the true residual.
    return options
