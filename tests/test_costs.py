"""Sensors, densities of any shape, and the weight of a target."""

import firedrake as fd
import numpy as np
import pytest
from cases import (
    assert_as_alone,
    bent,
    checked,
    floats,
    fully_checked,
    lump,
    on_ranks,
    pair,
    rod,
    solve,
    values,
)
from cases import verdicts as names
from hypothesis import given
from hypothesis import strategies as st
from planted import wrong_slope_of_a_cost
from problems import observed
from problems.units import Units

import stcontrol as stc
from stcontrol.optimality.costs.readings import rule
from stcontrol.verification.verify import GROUPS

pytestmark = pytest.mark.filterwarnings("ignore:J may be inaccurate", "ignore:The result may be")

TIMES = np.array([-0.1, 0.13, 0.2, 0.45, 0.5, 0.77, 0.9, 1.2])
READINGS = 0.3 + np.cos(5 * TIMES[:, None] + [0, 1, 2]) / 2
READINGS[3, 1] = np.nan
WALLS = {1: stc.Dirichlet(0.3), 2: stc.Robin(1, 0.2)}
COSTS = {
    "sensors": stc.Sensors([0.3, 0.5, 1], TIMES, READINGS, weight=[0.2, 0.3, 0.1]),
    "overheating": stc.Cost(lambda u: 20 * fd.max_value(u - 0.4, 0) ** 2),
    "wall": stc.Cost(lambda u, x, t: fd.ln(1 + 9 * (u - t) ** 2) / 20, wall=2),
    "last time": stc.Cost(lambda u, x, t: (u - x[0]) ** 4, final=True),
}
ALL = rod(initial=0.3, boundary=WALLS, costs=list(COSTS.values()), target_weight=lambda x, t: t)
OPTIONS = {"scheme": "consistent", "progress": False}


@pytest.mark.slow
@pytest.mark.two_ranks
def test_verify_passes():
    report = fully_checked(ALL, bent(), scheme="consistent")
    assert report.passed and len(names(report, "pass")) >= 11, report


@pytest.mark.slow
@pytest.mark.parametrize("number", range(len(COSTS)), ids=list(COSTS))
def test_verify_catches_a_wrong_slope_of_each(monkeypatch, number):
    wrong_slope_of_a_cost(monkeypatch.setattr, ALL.costs[number])
    report = checked(ALL, bent(), scheme="consistent")
    assert "gradient at a random control" in names(report, "FAIL")


@pytest.mark.slow
def test_in_a_system_with_actuators():
    costs = [
        stc.Sensors(0.4, TIMES, READINGS[:, 0], component=1),
        stc.Cost(lambda u: (u[0] - u[1]) ** 2 + fd.cos(u[0] * u[1]) / 10),
    ]
    problem = pair(target=None, costs=costs, control=stc.Actuators([1, lambda x: x[0]], 3))
    report = checked(problem, bent(6), *GROUPS[:2], scheme="consistent")
    assert report.passed, report


@pytest.mark.parametrize("rho", [1e-3, 1e-8], ids=["plain steps", "descent"])
def test_a_cost_that_spells_out_the_tracking_term_is_that_term(rho):
    problem, runs = rod(initial=0.3, boundary=WALLS, rho=rho), []
    cost = stc.Cost(lambda u, x, t: (u - problem.target(x, t)) ** 2 / 2)
    for own in problem, problem.replace(target=None, costs=cost):
        found = stc.solve(own, bent(16), rtol=1e-8, **OPTIONS)
        runs.append((found.objective, len(found.history)))
    assert runs[1] == pytest.approx(runs[0], rel=1e-10)


def test_a_weight_on_the_target_is_one_on_all_of_j():
    plain = solve(rod(), bent(), rtol=1e-9)
    heavy = solve(rod(target_weight=1e6, rho=1e3, mu=5e3), bent(), rtol=1e-9)
    assert heavy.objective == pytest.approx(1e6 * plain.objective, rel=1e-9)
    assert len(heavy.history) == len(plain.history)


@pytest.mark.slow
def test_the_kiln_has_its_known_j():
    case = observed.kiln()
    assert solve(case.problem, case.mesh(128)).objective == pytest.approx(case.objective, rel=5e-3)


@given(st.lists(floats(0, 1), min_size=2, max_size=6, unique=True), st.integers(0, 2))
def test_the_rule_integrates_the_readings_and_leaves_their_gaps_out(ticks, sensor):
    ticks, t = np.sort([0, *ticks, 1]), np.linspace(0, 1, 200_001)
    found = rule(COSTS["sensors"], np.full(len(ticks) - 1, sensor), ticks[:-1], ticks[1:])
    ours = np.sum(found.weight * (2 * found.times - found.values) ** 2) + found.squares.sum()
    squares = np.nan_to_num((2 * t - np.interp(t, TIMES, READINGS[:, sensor])) ** 2)
    assert ours == pytest.approx(COSTS["sensors"].weight[sensor] * squares.mean(), rel=1e-4)


@pytest.mark.parametrize("d", on_ranks([1, 2, 3], three=[2], two=[3]))
def test_sensors_count_once_on_vertices_walls_and_borders(d):
    """u = 300 + t, and each vertex of Ω has a sensor that reads 300."""
    base = lump(3, d)
    points = np.concatenate(base.comm.allgather(values(base.coordinates))).reshape(-1, d)
    sensors = stc.Sensors(points, [0, 0.7, 1], np.full((3, len(points)), 300))
    problem = stc.Problem(
        costs=sensors, source=1, initial=300, boundary=stc.Neumann(), bounds=(0, 0), rho=1
    )
    found = solve(problem, stc.cylinder_mesh(base, 1, 4), rtol=1e-10)
    assert found.terms["costs[0]"] == pytest.approx(len(points) / 6, rel=1e-8)


@pytest.mark.two_ranks
def test_the_terms_add_up_and_are_printed_drawn_and_saved(folder):
    found = stc.solve(ALL, bent(48), rtol=1e-9, **OPTIONS)
    assert_as_alone(found, lambda: stc.solve(ALL, bent(48, fd.COMM_SELF), rtol=1e-9, **OPTIONS))
    assert sum(found.terms.values()) == pytest.approx(found.objective, rel=1e-12)
    assert list(found.terms) == ["target", *(f"costs[{i}]" for i in range(4)), "rho", "mu"]
    assert found.terms["mu"] == pytest.approx(ALL.mu * fd.assemble(abs(found.control) * fd.dx))
    heat = fd.assemble(COSTS["overheating"].density(found.state) * fd.dx(degree=8))
    assert found.terms["costs[1]"] == pytest.approx(heat, rel=1e-3) and "costs[3]" in str(found)
    found.save(folder / "a.h5")
    loaded = stc.load(folder / "a.h5")
    assert loaded.terms == found.terms
    (panel,) = (k for k in loaded.plot(folder / "a.png").axes if "readings" in k.get_title())
    assert panel.lines[1].get_ydata() == pytest.approx(READINGS[1:-1, 0])


def test_a_checkpoint_knows_its_readings(tmp_path):
    stc.solve(ALL, bent(), checkpoint=tmp_path / "a.h5", **OPTIONS)
    other = stc.Sensors([0.3, 0.5, 1], TIMES, READINGS + 0.01, weight=[0.2, 0.3, 0.1])
    with pytest.raises(stc.InputError, match="belongs to a different problem"):
        problem = ALL.replace(costs=[other, *ALL.costs[1:]])
        stc.solve(problem, bent(), checkpoint=tmp_path / "a.h5", **OPTIONS)


@pytest.mark.slow
@pytest.mark.parametrize("goal", ["energy", "objective", "state"])
def test_adaptivity(goal):
    problem = ALL.replace(
        costs=[COSTS["sensors"], COSTS["overheating"]], target=None, target_weight=1
    )
    found = stc.solve_adaptive(problem, bent(), goal=goal, max_vertices=1500, **OPTIONS)
    best = stc.solve(problem, bent(), refinements=4, **OPTIONS).objective
    first, *_, last = (abs(k.objective - best) for k in found.levels)
    assert last < first / 4 and found.levels[-1].estimate < found.levels[0].estimate / 2


def test_other_units_change_nothing():
    rows = []
    for units in Units(), Units((300.0,), 1e-2, 1e6):
        found = stc.solve(units.of(ALL.replace(diffusion=0.02, rho=1e-6)), bent(16), **OPTIONS)
        rows.append((found.objective / units.unit**2, len(found.history)))
    assert rows[1][0] == pytest.approx(rows[0][0], rel=1e-5) and abs(rows[1][1] - rows[0][1]) <= 2


@pytest.mark.slow
@pytest.mark.two_ranks
def test_the_sensitivity_keeps_a_source_off_the_sensors():
    problem, mesh = observed.river(costs=observed.readings(24)), stc.box_mesh(16)
    critical, weights = (k(problem, mesh, **OPTIONS) for k in (stc.critical_mu, stc.sensitivity))
    off, on, weighted, plain = (
        stc.solve(problem.replace(mu=critical * k), mesh, **OPTIONS)
        for k in (1.01 * weights, 0.99 * weights, 0.3 * weights, 0.3)
    )
    assert off.support == 0 < on.support
    assert observed.mass_and_centre(weighted)[1] == pytest.approx(observed.CENTRE, abs=0.04)
    assert observed.mass_and_centre(plain)[1][0] > 0.45


def test_the_sensitivity_of_actuators_grows_with_their_strength():
    control = stc.Actuators([lambda x: x[0], lambda x: 3 * x[0]], 4)
    weak, strong = stc.sensitivity(ALL.replace(control=control), bent(), **OPTIONS)
    assert strong == pytest.approx(3 * weak, rel=1e-4)


@pytest.mark.parametrize("gappy", [[1, 2, None], np.ma.masked_equal([1, 2, -99], -99)])
def test_a_gap_may_be_marked_in_several_ways(gappy):
    assert stc.Sensors(0.5, range(3), gappy).values.ravel() == pytest.approx(
        [1, 2, np.nan], nan_ok=True
    )


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: stc.Sensors(0.5, [0, 1, 1], [1, 2, 3]), "row 2 has 1 after 1"),
        (lambda: stc.Sensors([0.5, 0.6], [0, 1], np.ones((3, 2))), "a row for each of the 2 times"),
        (lambda: stc.Sensors(0.5, [0, 1], [1, np.inf]), r"values\[1, 0\] is infinite"),
        (lambda: stc.Sensors(0.5, [0, 1], [np.nan] * 2), "has a reading"),
        (lambda: stc.Sensors(0.5, [0, 1], ["1", "2"]), "no table of real numbers"),
        (lambda: stc.Sensors(0.5, np.arange(2).astype("M8[s]"), [1, 2]), "dates or durations"),
        (lambda: rod(costs=stc.Sensors(0.5, [0, 1], [1, 2], component=1)), "out of range"),
        (lambda: rod(costs=[lambda u: u]), "expected Cost"),
        (lambda: stc.Cost(lambda u: u, wall=1, final=True), "not both"),
        (lambda: rod(target=None, costs=ALL.costs, target_weight=2), "needs a target"),
    ],
)
def test_bad_input_is_named(work, message):
    with pytest.raises(stc.InputError, match=message):
        work()


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"costs": stc.Sensors([0.5, 1.2], [0, 1], np.ones((2, 2)))}, r"points\[1\].*outside"),
        ({"costs": stc.Sensors([0.5, 0.5], [0, 1], [1, 2])}, "2 coordinate"),
        ({"costs": stc.Sensors(0.5, [2, 3], [1, 2])}, "no readings between t = 0 and 1"),
        ({"costs": stc.Cost(lambda u: u**2, wall=4)}, "lies on an end face"),
        ({"target_weight": lambda x, t: t - 0.5}, "target_weight is negative"),
    ],
)
def test_what_does_not_suit_the_mesh_is_named(changes, message):
    with pytest.raises(stc.InputError, match=message):
        solve(rod(**changes), bent())
