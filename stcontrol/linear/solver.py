"""Solve Newton's linear systems: GMRES with multigrid, or what `solver_parameters` asks for."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from ..backend.phases import phase
from ..backend.versions import options_manager
from ..mesh.box import find_box
from ..mesh.capacity import factorisation_fits
from ..mesh.domain import Domain
from ..ranks import together
from .blocks import add_to_entry, copied, with_heavier_diagonal
from .coarsening import GRID_RATIO
from .low_rank import Direct, LowRank, Sum
from .multigrid import Hierarchy, hierarchy, is_stretched_plane
from .options import blaming, checked_options

# New levels and factors cost about as much as this many iterations.
_LAGGED_ITERATIONS = 8
# Beyond so many iterations a smoother with more fill is cheaper, and for d = 1 MUMPS is.
_TRIAL_ITERATIONS = 30
# If so many iterations do not mend the round-off of a direct solve, the matrix is singular.
_REFINEMENTS = 8
# Where ∂t outweighs diffusion, ILU meets pivots near zero: a central difference has no diagonal,
# the control's block is singular, and a negative curvature cancels what is left. So the smoother's
# diagonal blocks gain these shares, of which the second kind takes that curvature out.
_SHARES = np.array([[[0.03, 0.02], [0, 0.03]], [[0, 0], [-1, 0]]])
# For d = 2 a system's smoother also loses this share of a negative R′, or ILU breaks down on a
# spiral wave. At scalar fronts that only costs iterations.
_OF_SLOPES = np.array([np.zeros((2, 2)), 0.5 * np.eye(2)])
# A rank's block of a box begins with no initial value, whose term steadies ILU's first pivots. With
# slow diffusion a scalar's smoother then needs these factors on its shares, and another order.
_WHEN_CUT = np.array([2, 1])[:, None, None]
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
        self._heavier: dict[int, PETSc.Mat] = {}
        self._terms: Sequence[LowRank] = ()
        self._shells: dict[int, PETSc.Mat] = {}
        self._direct: Direct | None = None
        self._say, self._has_more_fill, self._fell_back = say, False, False

    def solve(
        self,
        matrix: PETSc.Mat,
        right: NDArray[np.float64],
        rtol: float,
        *,
        similar: bool = False,
        insist: bool = True,
        terms: Sequence[LowRank] = (),
    ) -> LinearResult:
        """Solve with the matrix plus `terms`. If the default fails, more fill and MUMPS follow.

        Without `insist`, d = 2 does without MUMPS. For a matrix that is `similar` to the last, the
        default first tries the last one's levels.
        """
        if bool(terms) != bool(self._terms):
            self.close()
        self._terms = terms
        lag = similar and bool(self._coarse) and not self._parameters
        result = self._solve(matrix, right, rtol, lag=lag)
        if lag and result.failure:
            result = self._solve(matrix, right, rtol).after(result)
        if result.failure is None or self._parameters or self._hierarchy is None:
            return result
        if self._is_on_trial():
            self.close()
            self._has_more_fill = True
            return self.solve(matrix, right, rtol, insist=insist, terms=terms).after(result)
        if not insist and self._domain.dimension > 1:
            return result
        if not self._fits(matrix.getBlockSize()):
            return result._replace(failure=f"{result.failure}, and MUMPS would not fit in memory")
        self.close()
        self._fell_back, self._terms = True, terms
        self._say(f"  multigrid failed ({result.failure}), so MUMPS takes over on this mesh")
        return self._solve(matrix, right, rtol).after(result)

    def close(self) -> None:
        """Free the factors and the levels."""
        levels = *self._coarse, *self._heavier.values(), *self._shells.values()
        for petsc_object in (self._direct, self._ksp, self._unblocked, *levels):
            if petsc_object is not None:
                petsc_object.destroy()
        self._ksp, self._hierarchy, self._direct, self._terms = None, None, None, ()
        self._coarse, self._heavier, self._shells = [], {}, {}
        PETSc.garbage_cleanup(self._domain.comm)

    def _fits(self, width: int) -> bool:
        domain = self._domain
        return factorisation_fits(domain.p1.dim(), domain.dimension, domain.comm, width // 2)

    def _is_cut(self, width: int) -> bool:
        """Return whether ranks share a scalar problem on a box with d = 2, where ∂t leads."""
        domain = self._domain
        if domain.comm.size == 1 or domain.dimension == 1 or width > 2 or not find_box(domain):
            return False
        return _excess(domain, self._diffusion) > 1

    def _is_on_trial(self) -> bool:
        """Return whether more fill is to be tried if the smoother is slow."""
        if self._parameters or self._has_more_fill or self._domain.dimension == 1:
            return False
        return _excess(self._domain, self._diffusion) * GRID_RATIO**2 > 1

    def _solve(
        self, matrix: PETSc.Mat, right: NDArray[np.float64], rtol: float, *, lag: bool = False
    ) -> LinearResult:
        ksp = self._ksp = self._ksp or self._create(matrix.getBlockSize())
        if self._hierarchy is not None and not lag:
            self._hierarchy.coarsen(matrix, self._coarse)
        self._set_operators(ksp, matrix, lag)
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

    def _set_operators(self, ksp: PETSc.KSP, matrix: PETSc.Mat, lag: bool) -> None:
        """Give GMRES and each level its matrix, and the one that stands in for it in a smoother."""
        finest, terms = len(self._coarse), self._terms
        excess, by_row = _excess(self._domain, self._diffusion), not find_box(self._domain)
        shares = _SHARES + _OF_SLOPES * (self._domain.dimension > 1 and matrix.getBlockSize() > 2)
        if self._is_cut(matrix.getBlockSize()):
            shares = shares * _WHEN_CUT
        for depth, blocked in enumerate([matrix, *self._coarse][: 1 if lag else None]):
            level, stand_in = finest - depth, self._heavier.get(finest - depth)
            if depth and self._hierarchy is not None:
                terms = [k.coarser(self._hierarchy.interpolations[depth - 1]) for k in terms]
            if not level and self._direct is not None:
                self._direct.take(blocked, terms)
            elif not lag:
                if level and excess * GRID_RATIO ** (2 * depth) > 1:
                    stand_in = with_heavier_diagonal(blocked, shares, stand_in, by_row=by_row)
                elif terms:
                    stand_in = copied(blocked, stand_in)
                for term in terms:
                    add_to_entry(stand_in, term.row, term.column, term.row_sums())
            if stand_in is not None:
                self._heavier[level] = stand_in
            operator = blocked
            if terms:
                operator = self._shells[level] = Sum.shell(blocked, terms, self._shells.get(level))
            if not depth:
                plain = self._as_asked(stand_in if terms and stand_in is not None else matrix)
                operator = operator if terms else plain
                ksp.setOperators(operator, plain)
            if self._hierarchy is not None:
                ksp.getPC().getMGSmoother(level).setOperators(operator, stand_in or operator)
        for level in range(finest + 1 if self._hierarchy is not None else 0):
            ksp.getPC().getMGSmoother(level).getPC().setReusePreconditioner(lag)

    def _as_asked(self, matrix: PETSc.Mat) -> PETSc.Mat:
        needs_aij = self._parameters.get("pc_type") in _NEED_AIJ
        if self._parameters.get("mat_type", "aij" if needs_aij else "baij") == "aij":
            return matrix.convert("aij", self._unblocked)
        return matrix

    def _create(self, width: int) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._domain.comm)
        options = _with_defaults(self._parameters)
        if options["pc_type"] == "mg":
            is_better = not self._parameters and is_stretched_plane(self._domain)
            is_direct = self._fell_back or (is_better and self._fits(width))
            self._hierarchy = None if is_direct else hierarchy(self._domain)
            if self._hierarchy is None:
                options |= MUMPS if self._parameters else MUMPS | {"ksp_max_it": _REFINEMENTS}
            else:
                options |= self._smoothers(len(self._hierarchy.interpolations), width)
                if self._is_on_trial() or (self._domain.dimension == 1 and not self._parameters):
                    options["ksp_max_it"] = _TRIAL_ITERATIONS
        prefix = "" if self._hierarchy is None else "mg_coarse_"
        if self._terms and options[f"{prefix}pc_type"] == "lu":
            own = {k[len(prefix) :]: v for k, v in options.items() if k.startswith(prefix)}
            self._direct = Direct({k: v for k, v in own.items() if k.startswith(("pc_", "mat_"))})
            options[f"{prefix}pc_type"] = "python"
        self._options = options_manager(options, "stcontrol")
        if self._hierarchy is not None:
            ksp.setOptionsPrefix(self._options.options_prefix)  # The levels take it when made.
            self._hierarchy.attach(ksp.getPC(), width)
        with blaming(self._parameters, ksp):
            self._options.set_from_options(ksp)
        if self._direct is not None:
            pc = ksp.getPC() if self._hierarchy is None else ksp.getPC().getMGSmoother(0).getPC()
            pc.setType("python")
            pc.setPythonContext(self._direct)
        self._max_iterations = ksp.max_it
        return ksp

    def _smoothers(self, finest: int, width: int) -> dict[str, Any]:
        """Return the options of the levels up to `finest`, less those that the user has set."""
        options = {}
        for level in range(1, finest + 1):
            smoother = _ilu(self._domain, self._diffusion, level == finest, self._has_more_fill)
            if level == finest and self._is_cut(width):
                smoother["sub_pc_factor_mat_ordering_type"] = "rcm"
            for key, value in smoother.items():
                names = f"mg_levels_{key}", f"mg_levels_{level}_{key}"
                if self._parameters.keys().isdisjoint(names):
                    options[names[1]] = value
        return options


def _excess(domain: Domain, diffusion: float) -> float:
    """Return h²/κΔt, which says by how much ∂t outweighs diffusion."""
    box = find_box(domain)
    width = box.steps[:-1].max() if box else domain.longest_space_step()
    if not diffusion:
        return math.inf
    return float(width**2 / (diffusion * (box.steps[-1] if box else domain.longest_time_step())))


def _ilu(domain: Domain, diffusion: float, is_finest: bool, more: bool) -> dict[str, Any]:
    """Return the options of a smoother. It needs more fill the more ∂t outweighs diffusion."""
    if domain.dimension == 1:  # ∂t wins on the coarse levels, and fill is cheap on a plane mesh.
        order, fill, overlap = "rcm", 4, 4
    elif find_box(domain):  # Fill is cheap on the coarser levels, which need it sooner.
        excess = _excess(domain, diffusion) * (1 if is_finest else GRID_RATIO**2)
        fill = (int(excess > 1) + more) * (1 if is_finest else 2)
        order, overlap = "natural", 2 * fill
    else:  # Against no fill the time is the same, in 0.6 of the iterations.
        order, fill, overlap = "rcm", 1 + more, int(more)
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
    options = {**_KRYLOV, "ksp_max_it": 1000 if parameters else 200, **preset, **parameters}
    options.pop("mat_type", None)
    if "ksp_type" not in parameters and {"ksp_pc_side", "ksp_norm_type"} & set(parameters):
        options["ksp_type"] = "gmres"  # The flexible variant has only one side.
    if options["ksp_type"] == "gmres":
        options.setdefault("ksp_pc_side", "right")  # So that the tolerance is on the true residual.
    return options
