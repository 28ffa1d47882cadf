"""Which linear solvers to try, in which order. It is a pure function of a few facts."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..mesh.arrays.simplices import Array
from .coarsening import GRID_RATIO

MUMPS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
# The flexible variant keeps its preconditioned vectors, which saves one cycle in three or four.
_KRYLOV = {"ksp_type": "fgmres", "ksp_gmres_restart": 50}
_MULTIGRID = {
    "pc_type": "mg",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_sub_pc_type": "ilu",
    "mg_coarse_ksp_type": "preonly",
    **{f"mg_coarse_{key}": value for key, value in MUMPS.items()},
}
# With these a user takes charge: of the preconditioner, or of what a failure means.
_IN_CHARGE = "pc_type", "ksp_error_if_not_converged"
# Beyond so many iterations a smoother with more fill is cheaper, and for d = 1 MUMPS is.
_TRIAL_ITERATIONS = 30
# The default gives up early because it has MUMPS to turn to. A user's choice does not.
_MOST_ITERATIONS, _USERS_ITERATIONS = 200, 1000
# If so many iterations do not mend the round-off of a direct solve, the matrix is singular.
_REFINEMENTS = 8
# Where ∂t outweighs diffusion, ILU meets pivots near zero: a central difference has no diagonal,
# the control's block is singular, and a negative curvature cancels what is left. So the smoother's
# diagonal blocks gain these shares, of which the second kind takes that curvature out.
_SHARES = np.array([[[0.03, 0.02], [0, 0.03]], [[0, 0], [-1, 0]]])
# For d = 2 a system's smoother also loses this share of a negative R′, or ILU breaks down on a
# spiral wave. At scalar fronts that only costs iterations.
_OF_GROWTH = np.array([np.zeros((2, 2)), 0.5 * np.eye(2)])
# A rank's block of a box begins with no initial value, whose term steadies ILU's first pivots. With
# slow diffusion a scalar's smoother then needs these factors on its shares, and another order.
_WHEN_CUT = np.array([2, 1])[:, None, None]


@dataclass(frozen=True)
class Facts:
    """All that the choice depends on.

    `excess` is h²/κΔt, which says by how much ∂t outweighs diffusion. A mesh `has_levels` unless it
    is small, and `is_stretched` if it is a plane of unequal cells whose factors fit in memory. It
    `has_room` if a smoother with more fill does. It `has_few_unknowns` if terms of low rank with
    lasting factors are all that the control adds.
    """

    dimension: int
    ranks: int
    components: int
    is_box: bool
    excess: float
    has_levels: bool = True
    is_stretched: bool = False
    has_room: bool = True
    has_few_unknowns: bool = False


@dataclass(frozen=True)
class Plan:
    """One solver, as PETSc's `options`.

    A multigrid has the options of its `smoothers`: on the finest level, and on the others. Where ∂t
    outweighs diffusion, they work on a matrix whose diagonal has gained these `shares`.
    One that `may_lag` tries the last matrix's levels first. A `rescue` costs much time and memory.
    One that `eliminates` keeps the terms of low rank off its levels, by Woodbury's formula.
    The one before `is_trial`, and ends once that would be cheaper.
    """

    options: dict[str, Any]
    smoothers: tuple[dict[str, Any], ...] = ()
    shares: Array = field(default_factory=lambda: _SHARES)
    may_lag: bool = False
    is_rescue: bool = False
    eliminates: bool = False
    is_trial: bool = False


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
    if is_users:
        return [_multigrid(facts, parameters, _USERS_ITERATIONS)]
    if facts.dimension == 1:
        tries = [_multigrid(facts, parameters, _TRIAL_ITERATIONS)]
    elif facts.excess * GRID_RATIO**2 > 1 and facts.has_room:
        tries = [_multigrid(facts, parameters, _TRIAL_ITERATIONS)]
        tries.append(_multigrid(facts, parameters, _MOST_ITERATIONS, more_fill=1))
    else:
        tries = [_multigrid(facts, parameters, _MOST_ITERATIONS)]
    tries = [replace(k, may_lag=True) for k in tries]
    if facts.has_few_unknowns and facts.dimension > 1:
        eliminating = (replace(k, eliminates=True) for k in tries)
        tries = [replace(tries[0], is_trial=True), *eliminating, tries[-1]]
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


def _multigrid(facts: Facts, parameters: Mapping[str, Any], most: int, more_fill: int = 0) -> Plan:
    finest, coarser = (_ilu(facts, is_finest, more_fill) for is_finest in (True, False))
    shares = _SHARES + _OF_GROWTH * (facts.dimension > 1 and facts.components > 1)
    is_cut = facts.ranks > 1 and facts.is_box and facts.dimension > 1 and facts.components == 1
    if is_cut and facts.excess > 1:
        shares = shares * _WHEN_CUT
        finest["sub_pc_factor_mat_ordering_type"] = "rcm"
    return Plan(with_defaults(parameters, most), (finest, coarser), shares)


def _ilu(facts: Facts, is_finest: bool, more: int) -> dict[str, Any]:
    """Return the options of a smoother. It needs more fill the more ∂t outweighs diffusion."""
    if facts.dimension == 1:  # ∂t wins on the coarse levels, and fill is cheap on a plane mesh.
        order, fill, overlap = "rcm", 4, 4
    elif facts.dimension == 3:  # One level of fill takes two to four times the matrix's memory.
        excess = facts.excess * (1 if is_finest else GRID_RATIO**2)
        fill = more if is_finest else int(excess > 1)
        order, overlap = "natural" if facts.is_box and excess <= 1 else "rcm", more
    elif facts.is_box:  # Fill is cheap on the coarser levels, which need it sooner.
        excess = facts.excess * (1 if is_finest else GRID_RATIO**2)
        fill = (int(excess > 1) + more) * (1 if is_finest else 2)
        order, overlap = "natural", 2 * fill
    else:  # Against no fill the time is the same, in 0.6 of the iterations.
        order, fill, overlap = "rcm", 1 + more, more
    options = {"sub_pc_factor_mat_ordering_type": order, "sub_pc_factor_levels": fill}
    if overlap and facts.ranks > 1:  # What the fill gains would be lost at the ranks' borders.
        options |= {"pc_type": "asm", "pc_asm_overlap": str(overlap)}
    return options
