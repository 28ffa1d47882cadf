"""Solve Newton's linear systems: GMRES with multigrid, or what `solver_parameters` asks for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray
from petsctools import OptionsManager, flatten_parameters

from .errors import InputError
from .mesh.domain import Domain
from .multigrid import Hierarchy

_KRYLOV = {"ksp_type": "gmres", "ksp_gmres_restart": 50, "ksp_max_it": 100}
_MUMPS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
_MULTIGRID = {
    "pc_type": "mg",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_sub_pc_type": "ilu",
    "mg_levels_sub_pc_factor_mat_ordering_type": "rcm",
    "mg_coarse_ksp_type": "preonly",
    **{f"mg_coarse_{key}": value for key, value in _MUMPS.items()},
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
        self._say, self._fell_back = say, False

    def solve(self, matrix: PETSc.Mat, right: NDArray[np.float64], rtol: float) -> LinearResult:
        """Solve to `rtol`. If the default multigrid fails, MUMPS takes over on this mesh."""
        result = self._solve(matrix, right, rtol)
        if result.failure is None or self._parameters or self._hierarchy is None:
            return result
        self.close()
        self._fell_back = True
        self._say(f"  multigrid failed ({result.failure}), so MUMPS takes over on this mesh")
        direct = self._solve(matrix, right, rtol)
        return LinearResult(direct.values, result.iterations + direct.iterations, direct.failure)

    def close(self) -> None:
        """Free the factors and the levels."""
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp = self._hierarchy = None
        PETSc.garbage_cleanup(self._domain.comm)

    def _solve(self, matrix: PETSc.Mat, right: NDArray[np.float64], rtol: float) -> LinearResult:
        ksp = self._ksp = self._ksp or self._create()
        if self._parameters.get("mat_type", "baij") != "baij":
            matrix = matrix.convert(self._parameters["mat_type"], PETSc.Mat())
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
            if hierarchy.interpolations:
                self._hierarchy = hierarchy
            else:
                options.update(_MUMPS)
        self._options = OptionsManager(options, default_prefix="stcontrol")
        if self._hierarchy is not None:
            ksp.setOptionsPrefix(self._options.options_prefix)  # The levels take it when made.
            self._hierarchy.attach(ksp.getPC())
        self._options.set_from_options(ksp)
        return ksp


def checked_parameters(parameters: object, comm: MPI.Comm) -> dict[str, Any]:
    """Return the user's PETSc options as a flat dict."""
    if parameters is None:
        return {}
    if not isinstance(parameters, Mapping):
        raise InputError(f"solver_parameters={parameters!r}: expected a dict of PETSc options")
    return dict(flatten_parameters(dict(parameters)))


def _with_defaults(parameters: Mapping[str, Any]) -> dict[str, Any]:
    preset = {"mg": _MULTIGRID, "lu": _MUMPS}.get(parameters.get("pc_type", "mg"), {})
    options = {**_KRYLOV, **preset, **parameters}
    options.pop("mat_type", None)
    if options["ksp_type"] == "gmres":
        options.setdefault("ksp_pc_side", "right")  # So that the tolerance is on the true residual.
    return options
