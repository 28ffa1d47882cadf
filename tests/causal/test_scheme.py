"""The scheme "causal" in a solve: its choice, its adjoint, its accuracy, ranks and files."""

import itertools
import shutil

import firedrake as fd
import numpy as np
import planted
import pytest
import scipy.integrate
from cases import assert_as_alone, bent, checked, on_ranks, once, rod, solve, values, verdicts
from conftest import ROOT
from cylinders import LENGTH, STEEL, TIMES, body, extremes, moving, times_of, without_columns
from manufactured import Manufactured

import stcontrol as stc
from stcontrol.mesh.broken import broken
from stcontrol.mesh.domain import Domain

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def heated(**changes):
    """Steel in a furnace's air, with a load that is switched, and a small ρ."""
    settings = STEEL | {
        "initial": 293,
        "boundary": stc.Robin(200, lambda x, t: 200 * fd.conditional(t > 100, 500.0, 293.0)),
        "target": lambda x, t: 300 + 100 * t / TIMES[-1] * x[0] / LENGTH,
        "rho": 1e-11,
        "mu": 1e-6,
        "bounds": (-2e5, 8e5),
    }
    return stc.Problem(**settings | changes)


def melting(u):
    return 3.6e6 + 2e7 * fd.exp(-(((u - 310) / 4) ** 2))


def test_auto_means_it_on_levels_of_time_alone_and_solves_once():
    steps = []
    assert solve(rod(), stc.box_mesh(8, (1,)), callback=steps.append).scheme == "causal"
    assert len(steps) == len(solve(rod(), stc.box_mesh(8, (1,)), scheme="causal").history)
    assert solve(rod(), bent()).scheme == "consistent"
    with pytest.raises(stc.InputError, match="'causal' needs levels of time"):
        solve(rod(), bent(), scheme="causal")
    with pytest.raises(stc.InputError, match="solve_adaptive do not keep"):
        stc.solve_adaptive(rod(), stc.box_mesh(4, (1,)), max_levels=2, scheme="causal")


@pytest.mark.ranks
def test_cells_keep_their_edge_along_time_when_the_mesh_moves_fast():
    domain = broken(Domain.of(moving(body("plate"), speed=8)))
    assert domain.mesh_velocity[:, 0].min() >= 8 * LENGTH / TIMES[-1] * (1 - 1e-9)
    assert broken(Domain.of(without_columns(5))).edges is None


@pytest.mark.parametrize(
    ("d", "wall", "sizes", "in_time"),
    [(1, "Robin", (64, 128), 1), (2, "Dirichlet data", (16, 24), 4)],
)
def test_the_errors_fall_at_the_rates_2_2_and_1(d, wall, sizes, in_time):
    case = Manufactured(d, wall)
    meshes = (stc.box_mesh((n,) * d + (in_time * n,), (1,) * d) for n in sizes)
    errors = [case.errors(solve(case.problem(), mesh)) for mesh in meshes]
    rates = np.log(np.divide(*errors)) / np.log(sizes[1] / sizes[0])
    assert rates == pytest.approx([2, 2, 1], abs=0.2)


@pytest.mark.ranks
def test_a_mesh_with_levels_and_no_columns_has_those_rates_too():
    case = Manufactured(1, "Dirichlet")
    found = [solve(case.problem(), without_columns(n)) for n in (32, 64)]
    assert found[0].scheme == "causal"
    assert np.log2(np.divide(*map(case.errors, found))) == pytest.approx([2, 2, 1], abs=0.2)


def test_a_periodic_rod_has_the_state_of_a_closed_one_that_is_symmetric():
    problem = rod(target=lambda x, t: t * fd.cos(2 * fd.pi * x[0]), boundary=stc.Neumann())
    ring = fd.PeriodicRectangleMesh(16, 16, 1, 1, direction="x", diagonal="right")
    found, closed = solve(problem, ring), solve(problem, stc.box_mesh(16, (1,)))
    assert found.scheme == "causal" and found.objective == pytest.approx(closed.objective, rel=0.02)


def test_a_stepper_that_shares_no_code_confirms_j_and_the_limit():
    """It has finite volumes that are four times as fine, and SciPy's BDF."""
    problem = heated(control=stc.WallControl(1), boundary=stc.Neumann(), capacity=melting)
    problem = problem.replace(target=330, rho=1e-9, bounds=(0, 2e5), mu=0, state_bounds=(None, 340))
    found = solve(problem, stc.box_mesh((40, 48), (LENGTH,), 600))
    ends, h = np.linspace(0, 600, 49), LENGTH / 160
    wall = fd.FunctionSpace(fd.IntervalMesh(1, LENGTH), "P", 1)
    u, cost, peak = np.full(160, 293.0), 0, 0

    def rates(_, y, flux):
        flows = np.concatenate([[flux], -40 * np.diff(y[:-1]) / h, [0]])
        capacity = 3.6e6 + 2e7 * np.exp(-(((y[:-1] - 310) / 4) ** 2))
        return np.append(-np.diff(flows) / h / capacity, h * np.sum((y[:-1] - 330) ** 2) / 2)

    for span in itertools.pairwise(ends):
        flux = values(found.control_over(*span, wall)).max()
        run = scipy.integrate.solve_ivp(rates, span, [*u, 0], "BDF", args=(flux,), rtol=1e-7)
        u, peak = run.y[:-1, -1], max(peak, run.y[0].max() + flux * h / 80)
        cost += run.y[-1, -1] + 1e-9 / 2 * flux**2 * np.diff(span)[0]
    assert found.objective == pytest.approx(cost, rel=0.01)
    assert extremes(found.state)[1] == pytest.approx(340, abs=0.01) and peak < 340 + 0.03 * 47


CHECKED = {
    "plain": lambda: (heated(), body("rod")),
    "latent heat, a spray and a bound": lambda: (
        heated(
            capacity=melting,
            control=[stc.CellControl(), stc.WallControl(1, gain=lambda u: 293 - u, rho=1e-6)],
            state_bounds=(None, 360),
        ),
        body("rod"),
    ),
    "a system whose capacities are coupled": lambda: (
        stc.Problem(
            components=2,
            capacity=[
                lambda u: 1 + u[0] ** 2 + fd.exp(u[0] * u[1]),
                lambda u, x, t: 2 + x[0] * u[0],
            ],
            reaction=lambda u: [u[1], u[1] - u[0]],
            target=[rod().target, None],
            initial=[0.2, lambda x: x[0]],
            boundary=stc.Neumann(),
            rho=1e-3,
        ),
        stc.box_mesh(5, (1,)),
    ),
    "a moving wall and a flow": lambda: (heated(velocity=(3e3, 0)), moving(body("plate"))),
    "no columns": lambda: (rod(capacity=lambda u: 1 + u**2), without_columns(5)),
    "a solid": lambda: (heated(capacity=melting), body("block", TIMES[::2])),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(k, marks=pytest.mark.ranks if k == "plain" else pytest.mark.slow)
        for k in CHECKED
    ],
)
def test_the_adjoint_is_that_of_pyadjoint(name):
    report = checked(*CHECKED[name](), "derivatives", "control formula")
    assert report.passed and "causal" in str(report), report


@pytest.mark.parametrize("fault", [planted.weak_jump, planted.jump_not_transposed])
def test_verify_catches_a_fault_in_the_jump(monkeypatch, fault):
    fault(monkeypatch.setattr)
    report = checked(heated(), body("rod"), "derivatives", "control formula")
    assert {"adjoint equation", "control formula"} & verdicts(report, "FAIL"), report


@pytest.mark.slow
def test_verify_catches_a_missing_curvature_of_the_enthalpy(monkeypatch):
    planted.flat_enthalpy(monkeypatch.setattr)
    report = checked(*CHECKED["latent heat, a spray and a bound"]())
    assert verdicts(report, "FAIL") == {"second derivative", "Taylor, Newton's matrix"}


@pytest.mark.ranks
@pytest.mark.two_ranks
@pytest.mark.parametrize("name", ["rod", "gmsh 2", "block"])
def test_j_is_the_same_on_any_number_of_ranks(name):
    problem = heated(capacity=melting) if name == "rod" else heated()
    found = solve(problem, body(name), rtol=1e-10)
    assert found.converged and len(found.history) > 1
    alone = body(name, comm=fd.COMM_SELF)
    assert_as_alone(found, lambda: solve(problem, alone, rtol=1e-10))


@pytest.mark.ranks
def test_firedrakes_own_mesh_gives_the_j_of_ours():
    theirs = solve(rod(), fd.UnitSquareMesh(12, 12, diagonal="right"), rtol=1e-10)
    ours = solve(rod(), stc.box_mesh(12, (1,)), rtol=1e-10)
    assert theirs.objective == pytest.approx(ours.objective, rel=1e-9)


@pytest.mark.ranks
def test_a_saved_solution_needs_no_step_and_simulate_gives_its_state(folder):
    found = solve(heated(), mesh := body("plate"), rtol=1e-9)
    found.save(folder / "saved.h5")
    loaded = stc.load(folder / "saved.h5")
    again = solve(heated(), loaded.state.function_space().mesh(), initial_guess=loaded)
    assert not again.history and again.objective == pytest.approx(found.objective, rel=1e-12)
    replayed = stc.simulate(heated(), mesh, found.control, progress=False)
    assert values(replayed) == pytest.approx(values(found.state), abs=1e-6)


@pytest.mark.ranks
def test_a_checkpoint_resumes_in_the_scheme_that_wrote_it(folder):
    """Version 0.3.0 left this one after its first step, where "auto" meant "consistent"."""
    mesh, path = stc.box_mesh(6, (1,)), folder / "run.h5"
    once(lambda: shutil.copy(ROOT / "tests" / "data" / "checkpoint_0_3_0_box.h5", path))
    with pytest.raises(stc.InputError, match="differs in scheme"):
        solve(rod(), mesh, checkpoint=path, scheme="causal")
    (first,) = stc.load(path).history
    resumed = solve(rod(), mesh, checkpoint=path)
    assert resumed.scheme == "consistent" and resumed.history[0] == first
    assert resumed.objective == pytest.approx(solve(rod(), mesh, scheme="consistent").objective)


@pytest.mark.parametrize("scheme", on_ranks(["causal", "consistent"], three=["causal"]))
def test_an_initial_control_keeps_the_bounds_of_the_state(scheme):
    problem = stc.Problem(
        control=stc.InitialControl(gain=-2),
        initial=293,
        boundary=stc.Neumann(),
        terminal_target=lambda x: 293 + 5 * fd.cos(fd.pi * x[0]),
        diffusion=0.3,
        rho=1e-6,
        state_bounds=(290, 300),
    )
    found = solve(problem, mesh := stc.box_mesh(16, (1,)), scheme=scheme)
    assert extremes(found.control) == pytest.approx((-3.5, 1.5), abs=0.5 * (scheme != "causal"))
    assert extremes(found.control)[0] >= -3.5 and extremes(found.control)[1] <= 1.5
    if scheme == "causal":
        first = values(found.state)[times_of(found.state) == 0]
        assert np.all((first >= 290 - 1e-9) & (first <= 300 + 1e-9))
    with pytest.raises(stc.InputError, match="bounds of the InitialControl"):
        solve(problem.replace(initial=310, bounds=(-1, 1)), mesh, scheme=scheme)


@pytest.mark.parametrize("scheme", ["causal", "consistent"])
def test_a_bound_that_the_start_touches_holds_at_all_times(scheme):
    def hill(x, t=0):
        return fd.exp(-20 * (x[0] - 0.5) ** 2)

    problem = rod(target=hill, initial=lambda x: fd.min_value(hill(x), 0.6), reaction=None)
    problem = problem.replace(diffusion=0.1, boundary=stc.Neumann(), state_bounds=(0, 0.6))
    least, most = extremes(solve(problem, stc.box_mesh(16, (1,)), scheme=scheme).state)
    assert least > -1e-4 and most == pytest.approx(0.6, abs=1e-4)


def test_a_spray_cools_as_the_film_that_it_makes():
    mesh, hot = body("plate"), heated(initial=900, bounds=(None, None))
    sprayed = hot.replace(boundary=stc.Neumann(), control=stc.WallControl(1, lambda u: 293 - u))
    walls = dict.fromkeys([2, 3, 4], stc.Neumann()) | {1: stc.Robin(2e4, 2e4 * 293)}
    u = stc.simulate(sprayed, mesh, 2e4, progress=False)
    film = stc.simulate(hot.replace(boundary=walls), mesh, 0, progress=False)
    assert values(u) == pytest.approx(values(film), rel=1e-10) and extremes(u)[0] > 293
