from dataclasses import replace

import numpy as np
import pytest
from cases import rod, solve
from jitter import jitter

import stcontrol as stc
from stcontrol.linear import coarsening, ilu, plan
from stcontrol.linear import solver as linear_solver
from stcontrol.mesh.domain import Domain


def iterations(solution):
    return [step.linear_iterations for step in solution.history]


def test_the_sparse_wave_needs_few_steps_and_iterations():
    """This mesh has three levels, whose matrices must follow the changing active sets."""
    solution = solve(stc.examples.turning_wave(), stc.box_mesh(32), scheme="paper")
    assert len(solution.history) <= 8
    assert 1 < min(iterations(solution)) <= max(iterations(solution)) <= 6


@pytest.mark.parametrize(
    ("problem", "build"),
    [
        (rod(), lambda: stc.box_mesh(128, (3,))),
        (rod(), lambda: stc.box_mesh((3, 2500), (1,))),
        (stc.examples.moving_target(), lambda: jitter(stc.box_mesh(16), 16)),
    ],
)
def test_multigrid_on_other_meshes(problem, build):
    assert max(iterations(solve(problem, build(), scheme="paper"))) <= 12


def test_the_aggregates_can_represent_time():
    """A function of t has no spatial gradient, so no smoother would reduce such an error."""
    domain = Domain.of(jitter(stc.box_mesh(13), 13))
    (matrix,) = coarsening.interpolations(domain)
    columns, t = matrix.convert("dense").getDenseArray(), domain.vertices()[:, -1]
    assert np.abs(columns @ np.linalg.lstsq(columns, t)[0] - t).max() < 1e-3


@pytest.mark.parametrize(
    ("parameters", "fewest", "most"),
    [
        ({"ksp_type": "preonly", "pc_type": "lu", "mat_type": "aij"}, 1, 1),
        ({"pc": {"type": "lu"}}, 1, 1),
        ({"mat_type": "aij"}, 2, 6),
        ({"pc_type": "ilu"}, 7, 200),
        ({"pc_type": "gamg"}, 2, 200),
        ({"ksp_rtol": 1e-11}, 7, 30),
    ],
)
def test_solver_parameters_override_the_default(parameters, fewest, most):
    solution = solve(stc.examples.moving_target(), stc.box_mesh(13), solver_parameters=parameters)
    default = solve(stc.examples.moving_target(), stc.box_mesh(13))
    assert solution.objective == pytest.approx(default.objective, rel=1e-6)
    assert fewest <= max(iterations(solution)) <= most


class Diagonal:
    def apply(self, pc, x, y):
        y.pointwiseDivide(x, pc.getOperators()[1].getDiagonal())


@pytest.mark.ranks
@pytest.mark.parametrize(
    "parameters",
    [
        {"pc_type": "fieldsplit"},
        {"pc_type": "python", "pc_python_type": f"{__name__}.Diagonal", "ksp_gmres_restart": 200},
    ],
)
def test_preconditioners_that_need_no_forms_work(parameters):
    found, default = (
        solve(rod(rho=1), stc.box_mesh(6, (1,)), solver_parameters=k) for k in (parameters, None)
    )
    assert found.objective == pytest.approx(default.objective)


@pytest.mark.ranks
@pytest.mark.parametrize(
    "parameters",
    [
        {"pc_type": "python", "pc_python_type": "firedrake.AssembledPC"},
        {"mg_levels": {"pc_type": "python", "pc_python_type": "firedrake.PatchPC"}},
        {"mg_levels_sub_pc_type": "cholesky"},
        {"mg_levels_sub_pc_factor_levels": -3},
        {"mg_coarse_pc_type": "shell"},
        {"mg_levels_pc_type": "composite"},
        {"mg_levels_pc_type": "mg"},
        {"ksp_type": "fetidp"},
        {"pc_mg_levels": 1},
        {"ksp_gmres_restart": 2**30},
        {"pc_type": ["lu"]},
    ],
)
def test_options_on_which_petsc_would_crash_are_errors(parameters):
    with pytest.raises(stc.InputError, match="solver_parameters"):
        solve(rod(), stc.box_mesh(46, (1,)), solver_parameters=parameters)


def test_a_users_solver_that_fails_is_reported_and_not_replaced():
    with pytest.raises(stc.ConvergenceError, match="linear solver failed with DIVERGED_MAX_IT"):
        solve(rod(), stc.box_mesh(8, (1,)), solver_parameters={"pc_type": "none", "ksp_max_it": 1})


def test_mumps_takes_over_from_a_failing_default_if_it_fits(monkeypatch, capsys):
    mesh = stc.box_mesh(50, (1,))
    expected = solve(rod(), mesh).objective
    monkeypatch.setitem(plan._FILLS, 1, {4: (0, 0)})
    assert stc.solve(rod(), mesh).objective == pytest.approx(expected, rel=1e-6)
    assert "MUMPS takes over" in capsys.readouterr().out
    monkeypatch.setattr(linear_solver, "factorisation_fits", lambda *_: False)
    with pytest.raises(stc.ConvergenceError, match="MUMPS would not fit in memory"):
        solve(rod(), mesh)


@pytest.mark.parametrize("diffusion", [2e-3, 1e3])
def test_slow_and_fast_diffusion_need_few_iterations(diffusion):
    problem = replace(stc.examples.moving_target(), diffusion=diffusion)
    assert max(iterations(solve(problem, stc.box_mesh(20), scheme="consistent"))) <= 12
    assert np.mean(iterations(solve(problem, stc.box_mesh(20)))) <= 8


@pytest.mark.ranks
def test_slow_diffusion_needs_few_iterations_on_each_ranks_block():
    solution = solve(
        replace(stc.examples.moving_target(), diffusion=1e-3), stc.box_mesh(24), scheme="consistent"
    )
    assert min(iterations(solution)) > 1 and max(iterations(solution)) <= 20


def test_a_coarser_level_gets_fill_before_the_finest_needs_it():
    problem = replace(stc.examples.moving_target(), diffusion=0.04)
    assert max(iterations(solve(problem, stc.box_mesh(32)))) <= 6


def test_compensation_keeps_ilu_from_breaking_down(monkeypatch):
    problem, mesh = replace(stc.examples.turning_wave(), diffusion=1e-3), stc.box_mesh(13)
    options = {"scheme": "consistent", "solver_parameters": {"pc_type": "mg", "ksp_max_it": 60}}
    solution = solve(problem, mesh, **options)
    assert all(step.length for step in solution.history)
    monkeypatch.setattr(ilu, "_SHARES", 0 * ilu._SHARES)
    with pytest.raises(stc.ConvergenceError) as caught:
        solve(problem, mesh, **options)
    assert max(iterations(caught.value.solution)) >= 60


def test_a_users_smoother_gets_the_compensation_too():
    problem, mesh = replace(stc.examples.moving_target(), diffusion=1e-4), stc.box_mesh(16)
    options = {"pc_type": "mg", "mg_levels_sub_pc_factor_mat_ordering_type": "natural"}
    assert max(iterations(solve(problem, mesh, solver_parameters=options))) <= 20


@pytest.mark.parametrize(
    ("facts", "parameters", "fills"),
    [
        (plan.Facts(2, 1, 0.1, room=5000), {}, [(0, 1), (1, 1), (2, 2), ()]),
        (plan.Facts(2, 1, 30, spread=1, room=0), {}, [(1,), (1, 1), ()]),
        (plan.Facts(2, 1, 30, spread=1, room=0), {"pc_mg_type": "full"}, [(1, 1), ()]),
        (plan.Facts(3, 1, 30, room=0), {}, [(0, 1), ()]),
    ],
)
def test_more_fill_is_tried_where_it_fits_and_no_levels_where_nothing_spreads(
    facts, parameters, fills
):
    assert [k.fill for k in plan.plans(facts, parameters)] == fills
