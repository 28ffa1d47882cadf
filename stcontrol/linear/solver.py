"""Solve Newton's linear systems with PETSc, by following the `plan` for them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from numpy.typing import NDArray

from ..backend.phases import phase
from ..backend.versions import options_manager
from ..mesh.capacity import factorisation_fits, usable_memory
from ..mesh.domain import Domain
from ..mesh.parallel.graph import forget_large_graph
from ..ranks import together
from .coarsening import COARSEST_VERTICES
from .low_rank import Direct, LowRank, Sum
from .multigrid import Hierarchy, hierarchy, is_stretched_plane
from .options import blaming, checked_options
from .plan import Facts, Plan, has_own_smoother, plans, smoother_options, with_defaults
from .recycling import Recycler
from .smoothing import Smoothers

# New levels and factors cost about as much as this many iterations.
_LAGGED_ITERATIONS = 8
_RECYCLED = 25  # Later right sides may add so many directions to a full Krylov space.
_NEED_AIJ = ("gamg", "hypre", "ml", "fieldsplit", "hmg", "cp", "deflation", "eisenstat")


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

    `diffusion` has the least and the largest in Q. If some rows far outweigh the others, `weights`
    say how much each counts in a residual.
    """

    def __init__(
        self,
        domain: Domain,
        parameters: Mapping[str, Any],
        say: Callable[[str], None],
        diffusion: tuple[float, float] = (1, 1),
        weights: NDArray[np.float64] | None = None,
    ) -> None:
        self._weights = weights
        self._domain = domain
        self._parameters = parameters
        self._say = say
        self._diffusion = diffusion
        self._plans: list[Plan] = []
        self._ksp: PETSc.KSP | None = None
        self._hierarchy: Hierarchy | None = None
        # These are refilled, not replaced: PCMG keeps the first matrix of a level for residuals.
        self._coarse: list[PETSc.Mat] = []
        self._unblocked = PETSc.Mat()
        self._smoothers: Smoothers | None = None
        self._terms: Sequence[LowRank] = ()
        self._shells: dict[int, PETSc.Mat] = {}
        self._direct: Direct | None = None
        self._recycler: Recycler | None = None
        self._is_set_up = False  # Whether the levels are those of the last matrix.

    def solve(
        self,
        matrix: PETSc.Mat,
        right: NDArray[np.float64],
        rtol: float,
        *,
        similar: bool = False,
        same: bool = False,
        recurs: bool = False,
        insist: bool = True,
        terms: Sequence[LowRank] = (),
    ) -> LinearResult:
        """Solve with the matrix plus `terms`. A plan that fails gives way to the next, for good.

        Without `insist`, d = 2 does without a rescue. For a matrix that is `similar` to the last,
        the last one's levels are tried first. The `same` one keeps them, and its Krylov space
        too if it was said that it `recurs`.
        """
        if bool(terms) != bool(self._terms):
            self.close()
        self._terms = terms
        self._plans = self._plans or self._planned(matrix.getBlockSize() // 2)
        plan = self._plans[0]
        same &= self._is_set_up
        lag = similar and not same and self._ksp is not None and plan.may_lag
        attempt = partial(self._solve, same=same, recurs=recurs)
        result = attempt(matrix, right, rtol, lag=lag)
        if lag and result.failure:
            result = attempt(matrix, right, rtol).after(result)
        if result.failure == "DIVERGED_PCSETUP_FAILED":  # MUMPS does not recover from a NaN.
            self.close()
        if result.failure is None or len(self._plans) == 1:
            return result
        if self._plans[1].is_rescue:
            if not insist and self._domain.dimension > 1:
                return result
            if not self._fits(self._facts.components):
                return result._replace(
                    failure=f"{result.failure}, and MUMPS would not fit in memory"
                )
            self._say(f"  multigrid failed ({result.failure}), so MUMPS takes over on this mesh")
        self.close()
        del self._plans[0]
        later = self.solve(matrix, right, rtol, recurs=recurs, insist=insist, terms=terms)
        return later.after(result)

    def close(self) -> None:
        """Free the factors and the levels."""
        levels = *self._coarse, self._smoothers, *self._shells.values()
        for petsc_object in (self._direct, self._ksp, self._unblocked, *levels):
            if petsc_object is not None:
                petsc_object.destroy()
        self._ksp, self._hierarchy, self._direct, self._terms = None, None, None, ()
        self._coarse, self._smoothers, self._shells = [], None, {}
        self._recycler, self._is_set_up = None, False
        PETSc.garbage_cleanup(self._domain.comm)

    def _fits(self, components: int) -> bool:
        domain = self._domain
        return factorisation_fits(domain.p1.dim(), domain.dimension, domain.comm, components)

    def _planned(self, components: int) -> list[Plan]:
        """Gather the facts. The levels are built only for a plan that would use them."""
        domain = self._domain
        (slowest, fastest), square = self._diffusion, domain.longest_space_step() ** 2
        self._facts = Facts(
            dimension=domain.dimension,
            components=components,
            excess=square / (slowest * domain.longest_time_step()) if slowest else math.inf,
            spread=math.sqrt(fastest * domain.lengths[-1] / square),
            has_levels=domain.p1.dim() > COARSEST_VERTICES,
            is_stretched=is_stretched_plane(domain) and self._fits(components),
            room=usable_memory(domain.comm) / (domain.p1.dim() * components**2),
        )
        found = plans(self._facts, self._parameters)
        if found[0].has_levels and hierarchy(domain) is None:
            return plans(replace(self._facts, has_levels=False), self._parameters)
        forget_large_graph(domain)
        return found

    def _solve(
        self,
        matrix: PETSc.Mat,
        right: NDArray[np.float64],
        rtol: float,
        *,
        same: bool,
        recurs: bool,
        lag: bool = False,
    ) -> LinearResult:
        ksp = self._ksp = self._ksp or self._create(matrix.getBlockSize())
        if not same:
            if self._hierarchy is not None and not lag:
                self._hierarchy.coarsen(matrix, self._coarse)
            self._set_operators(ksp, matrix, self._terms, lag)
            self._is_set_up, self._recycler = not lag, self._own_method(ksp, recurs)
        return self._iterate(ksp, matrix, right, rtol, _LAGGED_ITERATIONS if lag else math.inf)

    def _own_method(self, ksp: PETSc.KSP, recurs: bool) -> Recycler | None:
        """Return what takes the place of PETSc's GMRES, which neither recycles nor weighs rows."""
        plan = self._plans[0]
        if self._parameters or not plan.fill or not (recurs or self._weights is not None):
            return None
        return Recycler(ksp, plan.options["ksp_gmres_restart"] + _RECYCLED, self._weights)

    def _iterate(
        self,
        ksp: PETSc.KSP,
        matrix: PETSc.Mat,
        right: NDArray[np.float64],
        rtol: float,
        most: float,
    ) -> LinearResult:
        most = int(min(most, self._max_iterations))
        if self._recycler is not None:
            with phase("GMRES"), blaming({}, ksp), self._options.inserted_options():
                ksp.setUp()
                values, count, failure = self._recycler.solve(right.ravel(), rtol, most)
            return LinearResult(values.reshape(right.shape), count, failure)
        ksp.setTolerances(max_it=most)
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

    def _set_operators(
        self, ksp: PETSc.KSP, matrix: PETSc.Mat, terms: Sequence[LowRank], lag: bool
    ) -> None:
        """Give GMRES and each level its matrix."""
        finest, smoothers = len(self._coarse), self._smoothers
        assert smoothers is not None
        for depth, blocked in enumerate([matrix, *self._coarse][: 1 if lag else None]):
            level = finest - depth
            if depth and self._hierarchy is not None:
                terms = [k.coarser(self._hierarchy.interpolations[depth - 1]) for k in terms]
            if not level and self._direct is not None:
                self._direct.take(blocked, terms)
            elif not lag:
                pc = ksp.getPC().getMGSmoother(level).getPC() if level else ksp.getPC()
                is_alone = len(self._plans[0].fill) == 1
                smoothers.take(pc if level or is_alone else None, depth, blocked, terms)
            operator, stand_in = blocked, smoothers.stand_ins.get(depth)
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
        plan = self._plans[0]
        self._hierarchy = hierarchy(self._domain) if plan.has_levels else None
        self._smoothers = Smoothers(
            self._domain, plan.fill, has_own_smoother(self._parameters), self._weights is not None
        )
        options = dict(plan.options)
        finest = len(self._hierarchy.interpolations) if self._hierarchy else 0
        for level in range(1, finest + 1):
            for key, value in smoother_options(plan, level == finest, self._parameters).items():
                if f"mg_levels_{key}" not in self._parameters:
                    options.setdefault(f"mg_levels_{level}_{key}", value)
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


def checked_parameters(parameters: object, comm: MPI.Comm) -> dict[str, Any]:
    """Return the user's PETSc options as a flat dict, after trying them on an empty solver."""
    with together(comm) as same:
        same["solver_parameters"] = flat = checked_options(parameters, comm.size)
    ksp = PETSc.KSP().create(comm)
    with blaming(flat, ksp):
        options_manager(with_defaults(flat), "stcontrol").set_from_options(ksp)
    ksp.destroy()
    return flat
