"""Gains of u, linear costs, steady and initial controls, a wall's value, and lists of controls."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from cases import assert_as_alone, bent, checked, contents, on_ranks, rod, solve, values
from cases import verdicts as names
from kinds import mesh_for
from planted import missing_derivative_of_the_gain
from problems import further_controls as known
from problems.units import Units

import stcontrol as stc
from stcontrol.verification.verify import GROUPS

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:J may be inaccurate", "ignore:The result may be"),
]


def gain(u):
    return 1 + fd.sin(u) / 2


def price(u):
    return fd.Constant(0.01) * u**2


WALLS = {1: stc.Dirichlet(0.3), 2: stc.Robin(1, 0.2)}
SPRAYS = stc.Actuators(
    [1, lambda x: 1 + x[0]], 4, wall=2, gain=gain, rho=[1e-2, 3e-2], bounds=[(-1, 0.2), (0, None)]
)
KINDS = {
    "gain of u": stc.CellControl(gain, linear_cost=price),
    "steady": stc.CellControl(gain, steady=True, linear_cost=price, mu=1e-3),
    "initial": stc.InitialControl(lambda x, t: 1 + x[0], rho=1e-2, mu=1e-3),
    "value": stc.WallControl(1, gain, rho=1e-2, mu=0),
    "sprays": SPRAYS,
}
KINDS["several"] = [
    replace(KINDS["gain of u"], sparsity="time", mu=0.015),
    KINDS["initial"],
    stc.WallControl(1, gain, steady=True, rho=0.1, mu=0),
    SPRAYS,
]


def posed(kind):
    return rod(initial=0.3, boundary=WALLS, control=KINDS[kind])


def mesh_of(kind, n=8, comm=fd.COMM_WORLD):
    return mesh_for("time" if kind in ("steady", "several") else "wall", n, comm=comm)


@pytest.mark.ranks
def test_verify_passes_with_all_kinds_at_once():
    report = checked(posed("several"), mesh_of("several", 6), *GROUPS[:2], scheme="consistent")
    assert report.passed and len(names(report, "pass")) >= 11, report


def test_an_optimiser_agrees_once_the_gains_are_held_and_each_rho_is_raised():
    problem = rod(boundary=WALLS, rho=1e-6, control=[KINDS["steady"], SPRAYS])
    report = checked(problem, mesh_of("steady", 4), GROUPS[2], scheme="consistent")
    assert report.passed and "not depend on u, with rho raised" in report.checks[0].note, report


def test_verify_catches_an_adjoint_without_the_gains_derivative(monkeypatch):
    missing_derivative_of_the_gain(monkeypatch.setattr)
    report = checked(posed("several"), mesh_of("several", 4), scheme="consistent")
    assert {"adjoint equation", "gradient at a random control"} <= names(report, "FAIL")


@pytest.mark.parametrize(
    ("case", "tolerance"),
    [
        (known.bilinear(), 2e-4),
        (known.harvest(), 1e-4),
        (known.lamp(), 2e-3),
        (known.backwards(1), 2e-3),
        (known.ends(), 2e-3),
    ],
    ids=["bilinear", "harvest", "lamp", "backwards", "ends"],
)
@pytest.mark.parametrize(("scheme", "n"), [("consistent", 32), ("auto", 96)])
def test_j_is_the_known_one(case, tolerance, scheme, n):
    found = solve(case.problem, case.mesh(n), scheme=scheme)
    assert found.objective == pytest.approx(case.objective, rel=tolerance)
    assert len(found.history) <= 10


def test_a_dirichlet_wall_takes_the_value_in_si_units():
    """A slab of steel near 300 K, whose wall is held 5 K above its value."""
    problem = stc.Problem(
        capacity=3.6e6,
        diffusion=45,
        initial=305,
        boundary={1: stc.Neumann(), 2: stc.Dirichlet(300)},
        control=stc.WallControl(2, gain=0.5),
        target=305,
        rho=1e-12,
    )
    found = solve(problem, stc.box_mesh(12, (0.02,), 60), rtol=1e-9)
    assert values(found.state) == pytest.approx(305, abs=1e-4)
    assert found.at_time(30.5).control.max() == pytest.approx(10, rel=1e-3)


def test_a_steady_control_keeps_its_bounds_at_all_times_and_replays_as_a_function_of_x():
    def solved(bounds):
        return solve(posed("steady").replace(bounds=bounds), mesh, scheme="consistent")

    mesh = mesh_of("steady")
    assert values(solved((lambda x, t: 3 * t, None)).control).min() > 2.7
    given = solved((lambda x, t: x[0], lambda x, t: x[0]))
    state = stc.simulate(posed("steady"), mesh, lambda x: x[0], scheme="consistent", progress=False)
    assert values(state) == pytest.approx(values(given.state), abs=1e-3)


@pytest.mark.two_ranks
def test_the_multigrid_copes_with_a_walls_value():
    """Its penalty is ten million times the other rows, and its p as much smaller."""
    found = solve(known.for_two_dimensions()["wall's value"], stc.box_mesh(16), scheme="consistent")
    assert len(found.history) <= 6 and max(k.linear_iterations for k in found.history) <= 15


def test_two_controls_on_disjoint_regions_are_one_on_both():
    def half(side):
        return lambda x, t: fd.conditional(side * (x[0] - 0.5) > 0, 1, 0)

    mesh, walls = stc.box_mesh(8, (1,)), rod(boundary=stc.Robin(1, 0.3))
    for problem, apart, together in (
        (rod(), [stc.CellControl(half(k)) for k in (-1, 1)], None),
        (walls, [stc.WallControl(1), stc.WallControl(2)], stc.WallControl([1, 2])),
    ):
        two, one = (
            solve(problem.replace(control=k), mesh, rtol=1e-11, scheme="consistent")
            for k in (apart, together)
        )
        assert two.objective == pytest.approx(one.objective, rel=1e-9)
        assert sum(values(k.control) for k in two.controls) == pytest.approx(
            values(one.control), abs=1e-6
        )


@pytest.mark.parametrize("kind", on_ranks(KINDS, three=["value"], two=["several"]))
def test_a_solution_replays_and_is_saved(folder, kind):
    problem, mesh, options = posed(kind), mesh_of(kind, 46), {"scheme": "consistent", "rtol": 1e-9}
    found = solve(problem, mesh, **options)
    assert all(k.support > 0 for k in found.controls)
    assert_as_alone(found, lambda: solve(problem, mesh_of(kind, 46, fd.COMM_SELF), **options), 1e-8)
    state = stc.simulate(problem, mesh, found.controls, scheme="consistent", progress=False)
    assert values(state) == pytest.approx(values(found.state), abs=1e-6)
    found.save(folder / "a.h5")
    loaded = stc.load(folder / "a.h5")
    assert str(loaded) == str(found)
    for ours, theirs in zip(found.controls, loaded.controls, strict=True):
        assert ours.parameters == theirs.parameters
        assert np.array_equal(ours.amplitudes, theirs.amplitudes)
        for name in ("control", "subgradient"):
            assert getattr(theirs, name).dat.norm == pytest.approx(getattr(ours, name).dat.norm)
    assert kind != "steady" or contents(loaded) == contents(found)


def test_several_have_their_own_results_pictures_and_checkpoint(tmp_path):
    problem, mesh = posed("several"), mesh_of("several")
    options = {"scheme": "consistent", "checkpoint": tmp_path / "run.h5"}
    found = solve(problem, mesh, **options)
    cells, initial, wall, sprays = found.controls
    assert found.control is cells.control and cells.parameters["sparsity"] == "time"
    assert sprays.amplitudes.shape == (4, 2) and "sparsity" not in sprays.parameters
    assert -1 <= sprays.amplitudes[:, 0].min() <= sprays.amplitudes[:, 0].max() <= 0.2
    assert sprays.amplitudes[:, 1].min() >= 0 and initial.amplitudes is None
    for own in initial, wall:
        assert set(own.at_time(0.1).control) == set(own.at_time(0.9).control)
    assert len(found.plot(tmp_path / "a.png").axes) == 13
    found.save_vtk(tmp_path / "a.vtu")
    assert b"control_1" in (tmp_path / "a.vtu").read_bytes()
    assert b"control_3" in (tmp_path / "a_wall.vtu").read_bytes()
    assert np.array_equal(found.shifted(0.25).controls[3].amplitudes[:3], sprays.amplitudes[1:])
    assert solve(problem, mesh, callback=pytest.fail, **options).objective == found.objective
    for changes in {"gain": lambda u: 1.01 * gain(u)}, {"rho": [1e-2, 2e-2]}, {"linear_cost": 1e-3}:
        other = problem.replace(control=[*KINDS["several"][:3], replace(SPRAYS, **changes)])
        with pytest.raises(stc.InputError, match="belongs to a different problem"):
            solve(other, mesh, **options)


@pytest.mark.parametrize("kind", ["value", "several"])
def test_the_critical_mu_switches_all_off(kind):
    problem, mesh, options = posed(kind), mesh_of(kind), {"scheme": "consistent", "progress": False}
    critical = stc.critical_mu(problem, mesh, **options)
    off, on = stc.sparsity_path(problem, mesh, [1.001 * critical, 0.99 * critical], **options)
    assert off.support == 0 < on.support


@pytest.mark.parametrize(
    ("kind", "goal"),
    [
        ("gain of u", "objective"),
        ("value", "objective"),
        ("initial", "state"),
        ("several", "energy"),
    ],
)
def test_adaptivity(kind, goal):
    problem, options = posed(kind), {"scheme": "consistent", "progress": False}
    found = stc.solve_adaptive(problem, mesh_of(kind), goal=goal, max_vertices=1500, **options)
    coarse, fine = (
        solve(problem, mesh_of(kind), scheme="consistent", refinements=k).objective for k in (3, 4)
    )
    first, *_, last = (abs(k.objective - (4 * fine - coarse) / 3) for k in found.levels)
    assert last < first / 4 and found.levels[-1].estimate < found.levels[0].estimate / 2
    assert goal != "objective" or found.levels[0].estimate < 0.1 * fine
    assert goal != "objective" or last / 5 < found.levels[-1].estimate < max(10 * last, 1e-3 * fine)


@pytest.mark.two_ranks
def test_the_reduced_functional_takes_every_kind():
    problem, mesh = posed("several"), mesh_of("several", 6)
    (found,) = stc.sparsity_path(problem, mesh, [0], rtol=1e-10, progress=False)
    functional = stc.verification.reduced_functional(problem, mesh)
    amplitudes = functional.controls[3].control.copy(deepcopy=True)
    amplitudes.dat.data[:] = found.controls[3].amplitudes
    at = [*(k.control for k in found.controls[:3]), amplitudes]
    assert functional(at) == pytest.approx(found.objective, rel=1e-8)
    steps = [fd.Function(k.function_space(), val=np.sin(k.dat.data_ro_with_halos)) for k in at]
    rates = pyadjoint.taylor_to_dict(functional, at, steps)
    assert min(rates["R1"]["Rate"]) > 1.9 and min(rates["R2"]["Rate"]) > 2.8


@pytest.mark.parametrize("kind", ["gain of u", "value", "initial"])
def test_other_units_change_nothing(kind):
    units, rows = Units((300.0,), 1e-2, 1e6), []
    for own in Units(), units:
        steps = []
        found = solve(
            own.of(posed(kind)), mesh_of(kind, 16), scheme="consistent", callback=steps.append
        )
        rows.append((found.objective / own.unit**2, len(steps)))
    assert rows[1][0] == pytest.approx(rows[0][0], rel=1e-5) and abs(rows[1][1] - rows[0][1]) <= 2


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"control": stc.CellControl(steady=True)}, "steady=True has no meaning on this mesh"),
        ({"control": stc.WallControl([1, 2])}, "both a value and a flux"),
        ({"control": stc.InitialControl(), "capacity": gain}, "capacity that depends on u"),
        ({"control": stc.CellControl(0)}, "gain is zero in every cell"),
        (
            {"control": stc.CellControl(lambda u: fd.sqrt(-1 - u**2))},
            "CellControl gain evaluates to NaN",
        ),
        ({"control": replace(SPRAYS, wall=7)}, "Actuators: the mesh has no wall with marker 7"),
        ({"control": replace(SPRAYS, sparsity="time")}, "one rho for all actuators"),
    ],
)
def test_what_makes_no_sense_on_a_mesh_is_refused(changes, message):
    with pytest.raises(stc.InputError, match=message):
        solve(rod(boundary=WALLS, **changes), bent())


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: rod(control=[]), "a list of those"),
        (lambda: rod(rho=None, control=[SPRAYS, stc.CellControl()]), "rho is missing"),
        (lambda: stc.Problem(rho=1, control=stc.CellControl()), "or a linear_cost"),
        (lambda: replace(SPRAYS, mu=[1, 2, 3]), "Actuators mu has 3 entries, for 2 actuators"),
        (lambda: stc.CellControl(rho=0), "CellControl rho"),
        (lambda: stc.CellControl(steady="yes"), "expected True or False"),
        (lambda: stc.InitialControl(bounds=(1, 0)), "the lower bound exceeds the upper"),
        (
            lambda: rod(control=stc.CellControl(lambda x: x[0])),
            "A function of one argument takes u",
        ),
        (
            lambda: solve(posed("initial"), bent(), scheme="paper"),
            "cannot express an InitialControl",
        ),
        (
            lambda: solve(posed("steady").replace(sparsity="time"), mesh_of("steady")),
            "for steady=True",
        ),
        (
            lambda: stc.simulate(posed("several"), mesh_of("several"), [0, 0]),
            "each of the 4 controls",
        ),
    ],
)
def test_what_makes_no_sense_is_refused(work, message):
    with pytest.raises(stc.InputError, match=message):
        work()
