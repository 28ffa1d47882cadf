"""Adaptivity that aims at J, or at u in L²."""

import warnings
from dataclasses import replace
from functools import partial

import firedrake as fd
import numpy as np
import pytest
from cases import check_plex, on_ranks, rod, solve
from jitter import jitter
from manufactured import Manufactured
from own_controls import CONTROLS, OwnControls
from own_terms import TERMS, OwnTerms
from problems.field_problems import PUBLISHED
from problems.known_objective import known_objective
from problems.moving_layer import MovingLayer

import stcontrol as stc
from stcontrol.adaptivity import within_cells
from stcontrol.optimality.controls.joined import Joined

pytestmark = pytest.mark.slow

adapt = partial(stc.solve_adaptive, progress=False)


def line(n=8, comm=fd.COMM_WORLD):
    return stc.box_mesh(n, (1,), comm=comm)


def effectivities(solution, exact):
    return np.array([k.estimate / abs(k.objective - exact) for k in solution.levels[-3:]])


@pytest.mark.parametrize("case", [Manufactured(1, "Dirichlet"), MovingLayer(1)], ids=repr)
def test_the_estimate_for_j_is_its_error(case):
    solution = adapt(case.problem(), line(), goal="objective", max_vertices=8000)
    assert abs(np.log2(effectivities(solution, known_objective(case)))).max() < 1


def test_the_controls_own_error_counts(monkeypatch):
    """With a large ρ and a smooth state, cells that straddle a set's edge hold the error."""
    problem, mesh = rod(rho=1e-4, mu=0.02, bounds=(-1, 1)), line(24)
    coarse, fine = (solve(problem, line(n), rtol=1e-9).objective for n in (96, 192))
    (level,) = adapt(problem, mesh, goal="objective", max_levels=1).levels
    assert level.estimate == pytest.approx(abs(level.objective - (4 * fine - coarse) / 3), rel=0.2)
    monkeypatch.setattr(Joined, "deviations", lambda *_: [])
    (blind,) = adapt(problem, mesh, goal="objective", max_levels=1).levels
    assert abs(blind.estimate / level.estimate - 1) > 0.03


def band(x, low, high):
    return fd.conditional(fd.And(x[0] > low, x[0] < high), 1, 0)


JUMPS = {
    "regions": {
        "observation_region": lambda x, t: fd.And(x[0] > 0.2, t < 0.8),
        "control_region": lambda x, t: x[0] < 0.7,
    },
    "target and bounds": {
        "target": lambda x, t: t * band(x, 0.3, 0.7),
        "bounds": (-1, lambda x, t: 1 + 5 * band(x, 0.4, 0.9)),
    },
    "shapes": {
        "control": stc.Actuators([lambda x: band(x, 0.2, 0.4), lambda x: x[0] ** 2], steps=8),
        "mu": 1e-3,
    },
    "bound on a wall": {
        "boundary": stc.Neumann(),
        "control": stc.WallControl([1, 2]),
        "rho": 0.1,
        "mu": fd.Constant(5e-3),
        "bounds": (-1, lambda x, t: fd.conditional(t > 0.9, 1, 0.1)),
    },
}


@pytest.mark.parametrize("name", on_ranks(JUMPS, two=["regions", "bound on a wall"]))
def test_data_that_jump_within_cells_count(name):
    """The boxes follow each jump, and the first adapted mesh none."""
    problem = rod(**JUMPS[name])
    coarse, fine = (solve(problem, line(n), rtol=1e-8).objective for n in (80, 160))
    last = adapt(problem, line(), goal="objective", max_vertices=3000).levels[-1]
    assert abs(last.objective - (4 * fine - coarse) / 3) < 2 * last.estimate < 0.01 * fine


def test_the_border_of_a_region_is_seen_where_no_residual_shows_it():
    """With no control u = 0 is exact. A cut cell counts by its share, wherever in it that lies."""
    problem = rod(target=1, bounds=(0, 0), observation_region=lambda x, t: x[0] < 0.28)
    (only,) = adapt(problem, line(), goal="objective", tolerance=1e-9).levels
    assert only.objective == pytest.approx(0.14, rel=1e-8)
    ramp = stc.Sampled([0, 1], [[0, 1]])
    problem = problem.replace(initial=ramp, boundary=stc.Dirichlet(ramp), reaction=None, target=0)
    first, *_, last = adapt(problem, line(), goal="objective", tolerance=1e-6).levels
    assert first.estimate == pytest.approx(abs(first.objective - 0.28**3 / 6), rel=0.3)
    assert last.objective == pytest.approx(0.28**3 / 6, abs=2e-6)


@pytest.mark.two_ranks
def test_j_to_four_digits_and_a_run_that_resumes(folder):
    case, options = (
        Manufactured(1, "Dirichlet"),
        {"goal": "objective", "checkpoint": folder / "a.h5"},
    )
    exact = known_objective(case)
    adapt(case.problem(), mesh := jitter(line(), 8), max_levels=3, **options)
    solution = adapt(case.problem(), mesh, tolerance=1e-4 * exact, **options)
    check_plex(solution.state.function_space().mesh())
    assert solution.objective == pytest.approx(exact, rel=1.2e-4)
    assert solution.levels[-1].estimate <= 1e-4 * exact < solution.levels[-2].estimate
    assert f"{solution.objective:.6e} ± {solution.levels[-1].estimate:.1e}" in str(solution)
    assert str(stc.load(folder / "a.h5")) == str(solution)
    with pytest.raises(stc.InputError, match="differs in goal"):
        adapt(case.problem(), mesh, max_levels=9, **options | {"goal": "state"})


@pytest.mark.ranks
@pytest.mark.parametrize("goal", ["objective", "state"])
def test_the_estimate_is_that_of_one_rank(goal):
    def estimate(comm):
        mesh = line(12, comm)
        x, t = mesh.coordinates.dat.data.T
        x += 0.2 * x * t**2
        problem = rod(initial=0.3, boundary={1: stc.Dirichlet(0.3), 2: stc.Robin(1, 2)})
        return adapt(problem, mesh, goal=goal, max_levels=1, rtol=1e-9).levels[0].estimate

    assert estimate(fd.COMM_WORLD) == pytest.approx(estimate(fd.COMM_SELF), rel=1e-3)


CASES = {name: OwnControls(1, name) for name in CONTROLS} | {"terms": OwnTerms(1, TERMS)}


@pytest.mark.parametrize("name", ["actuators", "system with an ODE", "terms"])
def test_the_state_as_the_goal(name):
    case = CASES[name]
    found = adapt(case.problem(), case.mesh(16), goal="state", max_vertices=49**2)
    error, uniform = case.errors(found)[0], solve(case.problem(), case.mesh(48), rtol=1e-8)
    assert 0.5 < found.levels[-1].estimate / error < 2 and "for u in L²" in str(found)
    assert error < 1.5 * case.errors(uniform)[0]


@pytest.mark.parametrize("name", ["system", "terms"])
def test_j_as_the_goal(name):
    """Walls and actuators meet this goal above, and directional sparsity below."""
    case = CASES[name]
    coarse, fine = (solve(case.problem(), case.mesh(n), rtol=1e-8).objective for n in (64, 128))
    exact = (4 * fine - coarse) / 3
    found = adapt(case.problem(), case.mesh(16), goal="objective", max_vertices=4000)
    assert abs(found.objective - exact) < 2 * found.levels[-1].estimate < 1e-3 * exact


def test_the_norm_of_a_group_changes_within_its_step(monkeypatch):
    case = CASES["sparsity in time"]
    problem, mesh = case.problem(), case.mesh(32)
    coarse, fine = (solve(problem, case.mesh(n), rtol=1e-8).objective for n in (64, 128))

    def over_the_errors():
        for_u, for_j = (adapt(problem, mesh, goal=k, max_levels=1) for k in ("state", "objective"))
        errors = case.errors(for_u)[0], abs(for_j.objective - (4 * fine - coarse) / 3)
        return np.divide([k.levels[0].estimate for k in (for_u, for_j)], errors)

    assert np.all(abs(over_the_errors() - 1) < [0.2, 0.05])
    monkeypatch.setattr(within_cells, "shrinkages", lambda *_: [])
    assert np.all(abs(over_the_errors() - 1) > 0.2)


def test_a_bound_may_keep_a_groups_norm_from_zero():
    problem = rod(sparsity="space", bounds=(0.1, 3))
    coarse, fine = (solve(problem, line(n), rtol=1e-8).objective for n in (64, 128))
    (level,) = adapt(problem, line(32), goal="objective", max_levels=1).levels
    assert level.estimate == pytest.approx(abs(level.objective - (4 * fine - coarse) / 3), rel=0.2)


@pytest.mark.two_ranks
def test_a_layer_in_time_gets_flat_cells_and_gmres_keeps_its_speed():
    """The state must leave its initial value within a time of √ρ."""
    problem = replace(stc.examples.turning_wave(), target=0.3, initial=0, mu=0)
    solution = adapt(problem, stc.box_mesh(6), goal="state", max_vertices=5000)
    mesh = solution.state.function_space().mesh()
    corners = mesh.coordinates.dat.data_ro_with_halos[mesh.coordinates.cell_node_map().values]
    extents = np.concatenate(mesh.comm.allgather(np.ptp(corners, axis=1)))
    assert np.median(extents[:, :2].max(axis=1) / extents[:, 2]) > 100
    assert np.median(extents[:, :2]) > 1 / 12
    assert max(step.linear_iterations for k in solution.levels for step in k.history) <= 25


@pytest.mark.parametrize("goal", ["state", "objective"])
def test_a_layer_counts_before_any_cell_resolves_it(goal):
    """u = 1 − exp(−t/√ρ), but for a trace at the last time. So J = √ρ / 2."""
    problem = rod(target=1, rho=1e-6, mu=0, bounds=(None, None), reaction=0, boundary=stc.Neumann())
    first = adapt(problem, line(), goal=goal, max_levels=1)
    error = 5e-4**0.5 if goal == "state" else 5e-4 - first.objective
    assert first.levels[0].estimate == pytest.approx(error, rel=0.1)
    last = adapt(problem, line(), goal=goal, max_vertices=1500)
    assert last.objective == pytest.approx(5e-4, rel=2e-3)


@pytest.mark.ranks
def test_a_jump_that_the_first_mesh_follows_stays_exact():
    problem = rod(diffusion=lambda x, t: 1 + band(x, 0.25, 0.5), target=lambda x, t: t)
    mesh = adapt(problem, line(), goal="objective", max_vertices=600).state.function_space().mesh()
    x = fd.SpatialCoordinate(mesh)
    assert fd.assemble(band(x, 0.25, 0.5) * fd.dx(degree=0)) == pytest.approx(0.25, rel=1e-12)


def test_a_front_needs_few_vertices():
    front = PUBLISHED["Front"]
    mesh = stc.box_mesh(8, front.lengths, front.duration)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        solution = adapt(front.problem, mesh, goal="objective", max_vertices=800)
    assert solution.objective == pytest.approx(front.least, rel=0.005)
    with pytest.warns(RuntimeWarning, match="too coarse in time"):  # Its estimate is still large.
        adapt(front.problem, mesh, goal="objective", max_vertices=150, max_levels=3)


@pytest.mark.parametrize("goal", ["state", "objective"])
def test_a_problem_that_is_solved_exactly_ends_at_once(goal):
    assert len(adapt(rod(target=0), line(), goal=goal, max_vertices=1000).levels) == 1


@pytest.mark.parametrize("goal", ["J", None, ["state"]])
def test_an_unknown_goal(goal):
    with pytest.raises(stc.InputError, match=r"goal=.*expected one of"):
        adapt(rod(), line(), goal=goal, max_levels=2)
