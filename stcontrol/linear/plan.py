"""Which linear solvers to try, in which order. It is a pure function of a few facts."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from .coarsening import GRID_RATIO

MUMPS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
# The flexible variant keeps its preconditioned vectors, which saves one cycle in three or four.
_KRYLOV = {"ksp_type": "fgmres", "ksp_gmres_restart": 50}
_MULTIGRID = {
    "pc_type": "mg",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_coarse_ksp_type": "preonly",
    **{f"mg_coarse_{key}": value for key, value in MUMPS.items()},
}
# With these a user takes charge: of the preconditioner, or of what a failure means.
_IN_CHARGE = "pc_type", "ksp_error_if_not_converged"
# By d, the levels of fill to try. Each needs so many free bytes for a vertex, and gives way to the
# next after so many iterations, which cost about as much as that would. For d = 1 MUMPS comes next.
_FILLS = {
    1: {4: (0, 30)},
    2: {0: (0, 50), 1: (0, 60), 2: (4_000, 200), 4: (20_000, 400)},
    3: {0: (0, 50), 1: (7_000, 200), 2: (25_000, 400)},
}
_ALONE_ITERATIONS = 80  # Those of the smoother alone cost 0.4 of a multigrid's.
_LONG_BASIS = 200  # Restarts stall on the matrices that need most fill.
# From this h²/κΔt on, ILU(0) mostly takes over twice the iterations of ILU(1).
_SLOW = 4
# The default gives up early because it has MUMPS to turn to. A user's choice does not.
_MOST_ITERATIONS, _USERS_ITERATIONS = 400, 1000
# If so many iterations do not mend the round-off of a direct solve, the matrix is singular.
_REFINEMENTS = 8


@dataclass(frozen=True)
class Facts:
    """All that the choice depends on.

    `excess` is h²/κΔt, by which ∂t outweighs diffusion. `spread` is √(κT)/h for the largest κ: how
    many cells diffusion crosses in all of the time. A mesh `has_levels` unless it is small, and
    `is_stretched` if it is a plane of unequal cells whose factors fit in memory. `room` is the
    bytes that a vertex of a scalar problem could take.
    """

    dimension: int
    components: int
    excess: float
    spread: float = math.inf
    has_levels: bool = True
    is_stretched: bool = False
    room: float = math.inf


@dataclass(frozen=True)
class Plan:
    """One solver, as PETSc's `options`.

    A multigrid has the levels of `fill` of its smoother: on the finest level, and on the others.
    A plan with one `fill` is that smoother alone.
    One that `may_lag` tries the last matrix's levels first. A `rescue` costs much time and memory.
    """

    options: dict[str, Any]
    fill: tuple[int, ...] = ()
    may_lag: bool = False
    is_rescue: bool = False

    @property
    def has_levels(self) -> bool:
        """Whether it is our multigrid."""
        return len(self.fill) > 1


def plans(facts: Facts, parameters: Mapping[str, Any]) -> list[Plan]:
    """Return the solvers, each of which takes over when the one before has failed.

    The user's `parameters` override what they name in each. If they choose the preconditioner,
    there is no other.
    """
    is_users = not parameters.keys().isdisjoint(_IN_CHARGE)
    if parameters.get("pc_type", "mg") != "mg":
        return [Plan(with_defaults(parameters))]
    most = _USERS_ITERATIONS if is_users else _REFINEMENTS
    direct = Plan(with_defaults({**parameters, "pc_type": "lu"}, most))
    if not facts.has_levels or (facts.is_stretched and not is_users):
        return [direct]
    fills = _fills(facts)
    if is_users:
        return [Plan(with_defaults(parameters), fills[0])]
    table, tries = _FILLS[facts.dimension], []
    for fill in fills:
        is_last = fill == fills[-1] and facts.dimension > 1
        most = _MOST_ITERATIONS if is_last else table[fill[0]][1]
        basis = {"ksp_gmres_restart": _LONG_BASIS} if is_last and fill[0] == max(table) else {}
        tries.append(Plan(with_defaults({**basis, **parameters}, most), fill, may_lag=True))
    if facts.dimension > 1 and facts.spread < GRID_RATIO and not _names_levels(parameters):
        # No error is smooth on a coarser level's cells.
        alone = {"pc_type": "python", **parameters}
        tries.insert(0, Plan(with_defaults(alone, _ALONE_ITERATIONS), fills[0][:1], may_lag=True))
    return [*tries, replace(direct, is_rescue=True)]


def with_defaults(parameters: Mapping[str, Any], most: int = _USERS_ITERATIONS) -> dict[str, Any]:
    """Return the options of a solver that takes at `most` so many iterations, unless told."""
    preset = {"mg": _MULTIGRID, "lu": MUMPS}.get(parameters.get("pc_type", "mg"), {})
    options = {**_KRYLOV, "ksp_max_it": most, **preset, **parameters}
    options.pop("mat_type", None)
    if "ksp_type" not in parameters and {"ksp_pc_side", "ksp_norm_type"} & set(parameters):
        options["ksp_type"] = "gmres"  # The flexible variant has only one side.
    if options["ksp_type"] == "gmres":
        options.setdefault("ksp_pc_side", "right")  # So that the tolerance is on the true residual.
    return options


def has_own_smoother(parameters: Mapping[str, Any]) -> bool:
    """Return whether a user has set an option of the levels' preconditioners."""
    return any(key.startswith("mg_levels_") and "pc_" in key for key in parameters)


def smoother_options(plan: Plan, is_finest: bool, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of a level. A user's change PETSc's ILU, which then takes the place of ours."""
    if not has_own_smoother(parameters):
        return {}
    fill = plan.fill[not is_finest]
    ilu = {"type": "ilu", "factor_levels": fill, "factor_mat_ordering_type": "rcm"}
    return {"pc_type": "bjacobi", **{f"sub_pc_{key}": value for key, value in ilu.items()}}


def _names_levels(parameters: Mapping[str, Any]) -> bool:
    return any(key.startswith(("mg_", "pc_")) for key in parameters)


def _fills(facts: Facts) -> list[tuple[int, int]]:
    """Return the smoother's levels of fill for each try. The coarser levels need it sooner."""
    fills = [k for k, (needed, _) in _FILLS[facts.dimension].items() if needed <= facts.room]
    if facts.dimension == 2 and facts.components == 1 and facts.excess > _SLOW:
        del fills[0]
    if facts.dimension == 3:  # Fill takes a coarser level's long rows nearly to a dense matrix.
        return [(k, int(facts.excess * GRID_RATIO**2 > 1)) for k in fills]
    return [(k, max(k, 1)) for k in fills]
