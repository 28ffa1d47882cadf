"""Bounds on the state, and a budget."""

import firedrake as fd
import numpy as np
import pytest
from cases import (
    assert_as_alone,
    bent,
    checked,
    fully_checked,
    lump,
    on_ranks,
    pair,
    rod,
    solve,
    values,
    verdicts,
)
from kinds import mesh_for, posed, tissue
from planted import misplaced_bound, pulling_bound
from problems import bounded
from problems.units import Units

import stcontrol as stc
from stcontrol.mesh.domain import Domain
from stcontrol.verification.verify import GROUPS

pytestmark = pytest.mark.filterwarnings("ignore:J may be inaccurate", "ignore:The result may be")

BAND = rod(initial=0.1, state_bounds=(-0.1, 0.15))
OPTIONS = {"scheme": "consistent", "progress": False}
ROWS = "feasibility", "sign of the multipliers", "complementarity"


def extremes(function, where=slice(None)):
    every = np.concatenate(function.comm.allgather(values(function)[where]))
    return every.min(), every.max()


def norm(solution):
    return fd.assemble(abs(solution.control) * fd.dx)


@pytest.mark.parametrize("make", [bounded.obstacle, bounded.capped])
@pytest.mark.parametrize("scheme", ["consistent", "causal"])
def test_known_values(make, scheme):
    case = make()
    found = stc.solve(case.problem, case.mesh(64), scheme=scheme, progress=False)
    assert found.objective == pytest.approx(case.objective, rel=5e-3) and len(found.history) <= 30
    assert found.parameters["violation"] <= 1e-4 * np.ptp(values(found.state))


@pytest.mark.ranks
def test_verify_passes():
    report = fully_checked(BAND.replace(budget=0.9), bent(), scheme="consistent")
    assert report.passed and set(ROWS) <= verdicts(report, "pass"), report


@pytest.mark.parametrize(
    ("plant", "row"),
    [
        (lambda patch: misplaced_bound(patch, 0.01), ROWS[0]),
        (pulling_bound, ROWS[1]),
        (lambda patch: misplaced_bound(patch, -0.01), ROWS[2]),
    ],
    ids=ROWS,
)
def test_verify_catches_a_fault_in_each_condition(monkeypatch, plant, row):
    plant(monkeypatch.setattr)
    problem = BAND.replace(state_bounds=(None, 0.15))
    assert row in verdicts(checked(problem, bent(), GROUPS[1], scheme="consistent"), "FAIL")


@pytest.mark.two_ranks
def test_the_multiplier_is_the_price_of_the_bound_and_is_printed_drawn_and_saved(folder):
    def at(upper, comm=fd.COMM_WORLD):
        problem = BAND.replace(state_bounds=(-0.1, upper))
        return stc.solve(problem, bent(32, comm), rtol=1e-8, **OPTIONS)

    found = at(0.15)
    assert_as_alone(found, lambda: at(0.15, fd.COMM_SELF), 1e-6)
    assert extremes(found.state) == pytest.approx((-0.1, 0.15), abs=1e-7)
    assert extremes(found.multiplier, abs(values(found.state)) < 0.09) == (0, 0)
    pressing = fd.Function(found.state.function_space())
    pressing.dat.data[:] = values(found.multiplier).clip(0)
    slope = (at(0.149).objective - at(0.151).objective) / 0.002
    assert fd.assemble(pressing * fd.dx) == pytest.approx(slope, rel=0.01)
    assert 0 < found.support < 1 and "largest violation" in str(found)
    found.save(folder / "a.h5")
    loaded = stc.load(folder / "a.h5")
    assert extremes(loaded.multiplier) == extremes(found.multiplier)
    assert loaded.parameters == found.parameters
    line = loaded.plot(folder / "a.png").axes[1].collections[-1]
    x, t = line.get_paths()[0].vertices.T
    assert 0.1 < x.min() < x.max() < 0.95 and np.ptp(t) > 0.5


@pytest.mark.parametrize("d", on_ranks([1, 2, 3], three=[2], two=[3]))
def test_a_bound_by_material_holds_on_its_border_and_nowhere_else(d):
    problem = stc.Problem(
        target=310,
        initial=300,
        boundary=stc.Neumann(),
        state_bounds=(None, {"core": 302}),
        rho=0.01,
    )
    mesh = stc.cylinder_mesh(lump(3, d), 1, 4)
    found, core = solve(problem, mesh), fd.assemble(fd.TestFunction(Domain.of(mesh).p1) * fd.dx(7))
    assert extremes(found.state, values(core) > 0)[1] == pytest.approx(302, abs=1e-3)
    assert extremes(found.state)[1] > 305 and extremes(found.multiplier, values(core) == 0) == (
        0,
        0,
    )


@pytest.mark.parametrize("kind", ["wall", "actuators", "time"])
def test_each_kind_of_control_keeps_a_bound_and_a_budget(kind):
    mesh = mesh_for(kind, 16)
    problem = posed(kind, state_bounds=(-0.03, None), boundary=posed("wall").boundary)
    free = stc.solve(problem.replace(state_bounds=None), mesh, **OPTIONS)
    budget = 0.8 * free.terms["mu"] / problem.mu
    found = stc.solve(problem.replace(budget=budget), mesh, **OPTIONS)
    assert extremes(free.state)[0] < -0.04 and extremes(found.state)[0] > -0.0301
    assert found.terms["mu"] / problem.mu <= budget and found.objective > free.objective


def test_a_system_has_bounds_for_each_component():
    problem = pair(state_bounds=[(-0.1, None), (None, 1.05)])
    report = checked(problem, bent(6), GROUPS[1], scheme="consistent")
    assert report.passed and set(ROWS) <= verdicts(report, "pass"), report
    assert values(solve(problem, bent(6)).state)[:, 0].min() == pytest.approx(-0.1, abs=1e-4)


@pytest.mark.slow
@pytest.mark.two_ranks
def test_heaters_in_si_units_need_few_iterations():
    limit = lambda x, t: fd.conditional(abs(x[0] - 0.048) < 0.012, 320, 314)  # noqa: E731
    base = fd.RectangleMesh(24, 2, 0.1, 0.03)
    base.coordinates.dat.data[:, 1] *= 1 + 3 * base.coordinates.dat.data_ro[:, 0]
    problem = tissue(state_bounds=(None, limit), boundary=stc.Robin(1e-6, 3e-4), rho=1e-7)
    found = solve(problem, stc.cylinder_mesh(base, 1800, 30))
    assert found.parameters["violation"] < 1e-3 and extremes(found.multiplier)[1] > 0
    assert np.median([k.linear_iterations for k in found.history]) <= 20


def test_other_units_change_nothing():
    rows = []
    for units in Units(), Units((300.0,), 1e-2, 1e6):
        problem = units.of(BAND.replace(diffusion=0.02, rho=1e-6))
        found = stc.solve(problem, bent(16), **OPTIONS)
        rows.append((found.objective / units.unit**2, len(found.history)))
    assert rows[1][0] == pytest.approx(rows[0][0], rel=1e-5) and abs(rows[1][1] - rows[0][1]) <= 2


def test_idle_constraints_cost_no_step():
    plain = stc.solve(rod(), bent(32), **OPTIONS)
    found = stc.solve(rod(state_bounds=(-5, 5), budget=100), bent(32), **OPTIONS)
    assert (found.objective, len(found.history)) == (plain.objective, len(plain.history))
    assert extremes(found.multiplier) == (0, 0) and found.parameters["budget_multiplier"] == 0


@pytest.mark.slow
def test_a_bound_that_the_data_touch_is_not_infeasible():
    """A sharp start makes the state of "consistent" dip below zero, where no control acts."""
    problem = rod(
        initial=lambda x: fd.conditional(abs(x[0] - 0.3) < 0.1, 1, 0),
        diffusion=1e-3,
        control_region=lambda x, t: x[0] > 0.7,
        bounds=(0, 6),
    )
    mesh, bounded = stc.box_mesh(24, (1,)), problem.replace(state_bounds=(0, None))
    plain, found = (stc.solve(k, mesh, progress=False) for k in (problem, bounded))
    assert found.objective == pytest.approx(plain.objective, rel=1e-4)
    with pytest.raises(stc.ConvergenceError, match=r"infeasible.*sharp layer"):
        stc.solve(bounded, mesh, **OPTIONS)


def test_the_first_time_keeps_the_bound_and_the_initial_value():
    found = solve(rod(initial=0.14, boundary=stc.Neumann(), state_bounds=(None, 0.15)), bent(32))
    first = Domain.of(found.state.function_space().mesh()).facets("start")[1]
    assert extremes(found.state, first) == pytest.approx((0.14, 0.14), abs=0.0101)


@pytest.mark.ranks
def test_an_infeasible_problem_says_where_when_and_by_how_much():
    """With z ≤ 1 and insulated walls u ≤ 300 + t, which is 1 short of the bound at the end."""
    problem = stc.Problem(
        initial=300,
        boundary=stc.Neumann(),
        state_bounds=(lambda x, t: 299 + 3 * t, None),
        bounds=(0, 1),
        rho=1e-3,
    )
    with pytest.raises(
        stc.ConvergenceError, match=r"infeasible.* by 1(\.0\d)? at .*t = 1"
    ) as raised:
        solve(problem, bent())
    best = raised.value.best
    assert not best.converged and best.parameters["violation"] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("sparsity", on_ranks(["spacetime", "space"], two=["space"]))
def test_a_budget_gives_the_solution_for_the_mu_that_spends_it(sparsity):
    problem, mesh = rod(sparsity=sparsity, mu=0.015), mesh_for("space", 16)
    given = stc.solve(problem, mesh, rtol=1e-8, **OPTIONS)
    budget = given.terms["mu"] / 0.015
    found = stc.solve(problem.replace(mu=0.005, budget=budget), mesh, **OPTIONS)
    assert found.parameters["budget_multiplier"] == pytest.approx(0.01, rel=1e-3)
    assert fd.errornorm(given.control, found.control) < 1e-3 * fd.norm(given.control)
    assert found.objective == pytest.approx(given.objective - 0.01 * budget, rel=1e-4)


def test_paths_guesses_and_checkpoints_keep_the_multipliers(tmp_path):
    problem, mesh = BAND.replace(budget=0.9), bent(16)
    path = stc.sparsity_path(problem, mesh, [0.02, 0.005], **OPTIONS)
    found = stc.solve(problem, mesh, checkpoint=tmp_path / "a.h5", **OPTIONS)
    assert path[1].objective == pytest.approx(found.objective, rel=1e-4)
    assert norm(found) == pytest.approx(0.9, rel=1e-4)
    assert not stc.solve(problem, mesh, initial_guess=found, **OPTIONS).history
    steps = []
    again = stc.solve(problem, mesh, checkpoint=tmp_path / "a.h5", callback=steps.append, **OPTIONS)
    assert again.objective == pytest.approx(found.objective, rel=1e-9) and not steps
    assert extremes(found.shifted(0.1).multiplier)[1] > 0
    for change in {"budget": 0.8}, {"state_bounds": (-0.1, 0.16)}:
        with pytest.raises(stc.InputError, match="belongs to a different problem"):
            stc.solve(problem.replace(**change), mesh, checkpoint=tmp_path / "a.h5", **OPTIONS)


@pytest.mark.slow
@pytest.mark.parametrize("goal", ["energy", "objective"])
def test_adaptivity(goal):
    found = stc.solve_adaptive(BAND, bent(), goal=goal, max_vertices=1500, **OPTIONS)
    best = stc.solve(BAND, bent(), refinements=4, **OPTIONS).objective
    first, *_, last = (abs(k.objective - best) for k in found.levels)
    assert last < first / 4 and found.levels[-1].estimate < found.levels[0].estimate / 2
    assert found.parameters["violation"] < 1e-4


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial": 0.2}, "initial breaks the upper one of state_bounds by 0.05"),
        ({"boundary": stc.Dirichlet(-0.3)}, "boundary breaks the lower one of state_bounds by 0.2"),
        ({"state_bounds": (lambda x, t: t - 0.5, 0.15)}, "no state lies within them"),
        ({"state_bounds": (1, 0)}, "state_bounds"),
        ({"budget": 0}, "budget"),
        ({"budget": 0.5, "bounds": (1, 2)}, "no control with ‖z‖₁ below 1"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(stc.InputError, match=message):
        solve(BAND.replace(**changes), bent())


def test_the_papers_scheme_is_refused():
    with pytest.raises(stc.InputError, match="cannot express state_bounds"):
        solve(BAND, bent(), scheme="paper")
