"""verify passes on right code, and names the check that a planted fault breaks."""

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from cases import checked, rod, values
from cases import verdicts as names
from jitter import jitter
from planted import (
    missing_first_derivative,
    missing_mu,
    missing_second_derivative,
    vertex_value_for_cell_mean,
    wrong_end_condition,
    wrong_sign_of_time_derivative,
)

import stcontrol as stc
from stcontrol.backend.versions import dual_options, gradient_options
from stcontrol.mesh.domain import Domain
from stcontrol.newton.iteration import Newton
from stcontrol.optimality import system
from stcontrol.optimality.controls.penalty import Penalty
from stcontrol.optimality.jacobian import Jacobian
from stcontrol.verification import optimiser, reduced_functional, taped
from stcontrol.verification.curvature import least_curvature
from stcontrol.verification.direct import solve_linear
from stcontrol.verification.report import Report, at_most
from stcontrol.verification.verify import GROUPS

SCHEMES = ["consistent", "paper"]


def verify(problem, scheme="consistent", mesh=None, groups=GROUPS):
    mesh = jitter(stc.box_mesh(8, (1,)), 8) if mesh is None else mesh
    return checked(problem, mesh, *groups, scheme=scheme)


def test_a_full_report():
    report = stc.verification.verify(rod(), jitter(stc.box_mesh(8, (1,)), 8), progress=False)
    assert report.passed and len(names(report, "pass")) == len(report.checks) == 16
    sizes = [int(check.note.split()[0]) for check in report.checks if "inequality" in check.name]
    assert len(sizes) == 5 and min(sizes) > 0 and sum(sizes) == 128
    rates = [check.measured for check in report.checks if "Taylor" in check.name]
    assert rates == pytest.approx([2, 2, 3, 3], abs=0.05)
    assert "without the reaction" in report["optimum by L-BFGS-B"].note
    lines = str(report).splitlines()
    assert lines[1].split() == ["check", "measured", "threshold", "verdict"]
    assert lines[-1] == "PASSED: 16 pass, 0 fail"


def test_the_papers_scheme_shows_its_gap_as_a_gap():
    report = verify(rod(), "paper")
    assert report.passed and report["paper's adjoint equation"].verdict == "pass"
    gaps = {"paper's gradient", "Taylor, paper's gradient", "paper's optimum"}
    assert names(report, "gap") == gaps and "no bug" in str(report)
    assert report["paper's gradient"].measured > 0.01
    assert report["Taylor, paper's gradient"].measured == pytest.approx(1, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "empty"),
    [
        ({"mu": 0}, ["z = 0"]),
        ({"bounds": (None, None), "mu": 0}, ["z = a", "z = 0", "z = b"]),
        ({"bounds": (1, 3)}, ["z < 0", "z = 0"]),
        ({"bounds": (2, 2)}, ["z < 0", "z = 0", "z > 0", "z = b"]),
        ({"mu": 10}, ["z = a", "z < 0", "z > 0", "z = b"]),
        ({"target": 0}, ["z = a", "z < 0", "z > 0", "z = b"]),
    ],
)
def test_verify_passes_and_shows_the_empty_sets(changes, empty):
    report = verify(rod(**changes), groups=GROUPS[1:])
    assert report.passed, report
    has_no_choice = {"least curvature"} if {"z < 0", "z > 0"} <= set(empty) else set()
    assert names(report, "empty") == has_no_choice | {f"inequality on {label}" for label in empty}


def test_dirichlet_walls_that_meet():
    walls = {marker: stc.Dirichlet(value) for marker, value in enumerate([1, 0, -1, 2], start=1)}
    problem = stc.examples.moving_target().replace(boundary=walls)
    report = checked(problem, jitter(stc.box_mesh(4), 4))
    assert report.passed, report


def test_a_quadratic_objective_leaves_round_off():
    report = verify(rod(reaction=None))
    for name in ("Taylor, Newton's matrix", "Taylor, pyadjoint's Hessian"):
        assert report[name].note == "J is quadratic" and report[name].measured < 1e-13
    assert report.passed


GRADIENT = {"gradient at a random control", "Taylor, hand-derived gradient"}
CURVATURE = {"second derivative", "Taylor, Newton's matrix"}
FORMULA = {"control formula", "inequality on z > 0", "inequality on z < 0"}


@pytest.mark.parametrize(
    ("plant", "scheme", "caught_by"),
    [
        (wrong_sign_of_time_derivative, "consistent", {"adjoint equation"} | GRADIENT),
        (wrong_sign_of_time_derivative, "paper", {"adjoint equation", "paper's adjoint equation"}),
        (missing_first_derivative, "consistent", {"adjoint equation", "gradient at the optimum"}),
        (missing_second_derivative, "consistent", CURVATURE),
        (wrong_end_condition, "consistent", {"adjoint equation", "optimum by L-BFGS-B"} | GRADIENT),
        (wrong_end_condition, "paper", {"paper's adjoint equation", "control formula"}),
        (vertex_value_for_cell_mean, "consistent", FORMULA | {"inequality on z = 0"}),
        (missing_mu, "consistent", FORMULA | {"optimum by L-BFGS-B"}),
    ],
)
def test_planted_faults(monkeypatch, plant, scheme, caught_by):
    plant(monkeypatch.setattr)
    groups = GROUPS if "optimum by L-BFGS-B" in caught_by else GROUPS[:2]
    report = verify(rod(rho=1e-2, bounds=(-1, 1.5)), scheme, groups=groups)
    assert not report.passed and "NOT PASSED" in str(report)
    assert caught_by <= names(report, "FAIL"), report
    # Nothing hand-derived reaches the tape, so pyadjoint still agrees with itself.
    assert {"Taylor, pyadjoint's gradient", "Taylor, pyadjoint's Hessian"} <= names(report, "pass")


@pytest.mark.ranks
@pytest.mark.parametrize(("strength", "least"), [(1, 0.3973), (3, -12.76)])
def test_a_saddle_fails_the_row_of_curvature(strength, least):
    """Holding u = 0 costs most, since R is largest there. If R is strong, any detour is cheaper."""
    c, ends = fd.Constant(strength), {"terminal_target": 0, "terminal_weight": 100}
    changes = {"boundary": stc.Neumann(), "diffusion": 0.01, "bounds": (None, None), "mu": 0}
    problem = rod(reaction=lambda u: c * fd.cos(4 * u), target=0, rho=0.1, **changes | ends)
    held = system.System(problem, Domain.of(stc.box_mesh(8, (1,))), "consistent")
    newton = Newton(held, Jacobian(held, {}), 1e-9, 10)
    newton.restart(held.cold_start + np.array([0, -0.1 * strength]))
    while not newton.error.converged:
        newton.advance(newton.direction(newton.residual, 1e-10, (0, 0)), 1, "semismooth")
    at = held.iterate
    check = least_curvature(held, at.values, at.control.slope > 0, at.z)
    assert check.measured == pytest.approx(least, rel=1e-3)
    assert check.verdict == ("pass" if least > 0 else "FAIL")
    assert Report("", (check,)).passed == (least > 0)


def test_a_least_j_of_zero_is_no_failure():
    report = verify(rod(initial=0.5, target=0.5, boundary=stc.Dirichlet(0.5), reaction=None))
    assert not names(report, "FAIL") and report["optimum by L-BFGS-B"].verdict == "pass"


@pytest.mark.slow
def test_the_least_curvature_is_that_of_pyadjoints_hessian():
    problem, mesh = rod(), stc.box_mesh(4, (1,))
    z = stc.solve(problem, mesh, rtol=1e-12, progress=False).control
    functional, free = (
        reduced_functional(problem, mesh),
        (values(z) != 0) & (abs(values(z) - 1) < 5),
    )
    functional(z)
    functional.derivative()
    columns = []
    for unit in np.eye(32)[free]:
        direction = fd.Function(z.function_space(), val=unit)
        columns.append(32 * values(functional.hessian(direction, **dual_options()))[free])
    least = np.linalg.eigvalsh(columns)[0] / problem.rho
    report = checked(problem, mesh, "control formula")
    assert report["least curvature"].measured == pytest.approx(least, rel=1e-3)


def test_a_control_held_at_its_bounds_fails_their_inequalities(monkeypatch):
    monkeypatch.setattr(Penalty, "unconstrained", lambda _, p: 99 * (-1.0) ** np.arange(len(p)))
    report = verify(rod(), groups=["control formula"])
    assert {"inequality on z = a", "inequality on z = b"} <= names(report, "FAIL")


def test_wrong_derivatives_from_the_tape_fail_their_taylor_tests(monkeypatch):
    right = taped.Taped.inner
    monkeypatch.setattr(taped.Taped, "hessian", lambda self, direction: direction)
    assert "Taylor, pyadjoint's Hessian" in names(verify(rod(), groups=["derivatives"]), "FAIL")
    monkeypatch.setattr(taped.Taped, "inner", lambda *arguments: 1.001 * right(*arguments))
    assert "Taylor, pyadjoint's gradient" in names(verify(rod(), groups=["derivatives"]), "FAIL")


def test_a_state_that_blows_up_is_no_pass():
    problem = rod(reaction=lambda u: -fd.exp(u), source=50, bounds=(0, 1), boundary=stc.Neumann())
    report = verify(problem, mesh=stc.box_mesh(2, (1,)))
    assert not report.passed and not names(report, "FAIL")
    assert "no state" in report["derivatives"].note
    assert "no solution to check" in report["control formula"].note
    with pytest.raises(stc.InputError, match="finds no state"):
        reduced_functional(problem, stc.box_mesh(2, (1,)))


@pytest.mark.ranks
def test_a_singular_adjoint_equation_is_no_solution():
    k = system.System(rod(), Domain.of(jitter(stc.box_mesh(4, (1,)), 4)), "consistent").coefficients
    space = k.domain.p1
    p, q, free = fd.Function(space), fd.TestFunction(space), np.zeros(space.node_set.size, bool)
    found, _ = solve_linear(k, (fd.Constant(2) * p - 1) * q * fd.dx, p, free, 0.0 * free)
    assert found == pytest.approx(0.5)
    with pytest.raises(fd.ConvergenceError, match="singular"):
        solve_linear(k, (fd.Constant(0) * p - 1) * q * fd.dx, p, free, 0.0 * free)


def test_an_unfinished_optimiser_is_no_pass(monkeypatch):
    monkeypatch.setattr(optimiser, "_MAX_EVALUATIONS", 1)
    report = verify(rod(), groups=["optimiser"])
    assert not report.passed and names(report, "NOT CHECKED") == {"optimum by L-BFGS-B"}


def test_round_off_never_turns_a_miss_into_a_pass():
    verdicts = [at_most("", error, 1e-10, noise=1e-8).verdict for error in (1e-11, 1e-8, 1e-6)]
    assert verdicts == ["pass", "NOT CHECKED", "FAIL"]
    assert at_most("", np.nan, 1e-10).verdict == "FAIL"
    report = verify(rod(rho=1e-13, mu=0, bounds=(None, None)), groups=GROUPS[:2])
    assert not names(report, "FAIL") and "round-off" in report["control formula"].note


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_reduced_functional_is_the_smooth_part_of_j(scheme):
    problem, mesh = rod(), stc.box_mesh(8, (1,))
    solution = stc.solve(problem, mesh, scheme=scheme, rtol=1e-12, progress=False)
    functional, z = reduced_functional(problem, mesh, scheme=scheme), solution.control
    assert isinstance(functional, pyadjoint.ReducedFunctional)
    sparsity = problem.mu * fd.assemble(abs(z) * fd.dx)
    assert functional(z) + sparsity == pytest.approx(solution.objective, rel=1e-10)
    gradient = fd.Function(z.function_space()).interpolate(solution.adjoint + problem.rho * z)
    is_exact = fd.errornorm(gradient, functional.derivative(**gradient_options())) < 1e-12
    assert is_exact == (scheme == "consistent")
    direction = fd.Function(z.function_space()).assign(1)
    assert pyadjoint.taylor_test(functional, z, direction) == pytest.approx(2, abs=0.05)
    assert all(
        type(block).__module__.startswith("firedrake.") for block in functional.tape.get_blocks()
    )


@pytest.mark.parametrize("recording", [False, True])
def test_the_users_tape_is_left_as_it_was(recording):
    mesh = stc.box_mesh(8, (1,))
    f = fd.Function(fd.FunctionSpace(mesh, "P", 1)).assign(2)
    with pyadjoint.stop_annotating(), pyadjoint.set_working_tape(pyadjoint.Tape()) as tape:
        pyadjoint.continue_annotation()
        users = pyadjoint.ReducedFunctional(fd.assemble(f**2 * fd.dx), pyadjoint.Control(f))
        if not recording:
            pyadjoint.pause_annotation()
        reduced_functional(rod(), mesh).derivative()
        assert checked(rod(), mesh).passed
        assert pyadjoint.get_working_tape() is tape and len(tape.get_blocks()) == 1
        assert pyadjoint.annotate_tape() == recording
        assert values(users.derivative(**dual_options())).sum() == pytest.approx(4)


def test_a_mesh_that_was_moved_between_two_tapes_stays_where_it_is():
    mesh = stc.box_mesh(8, (1,))
    reduced_functional(rod(), mesh).derivative()
    moved = values(jitter(mesh, 8).coordinates)
    assert checked(rod(), mesh).passed
    assert np.array_equal(values(mesh.coordinates), moved)


@pytest.mark.parametrize("function", [reduced_functional, stc.verification.verify])
def test_bad_input(function):
    mesh = stc.box_mesh(2, (1,))
    with pytest.raises(stc.InputError, match="scheme='transposed'"):
        function(rod(), mesh, scheme="transposed")
    with pytest.raises(stc.InputError, match="problem: expected a Problem"):
        function(mesh, mesh)
    with pytest.raises(stc.InputError, match="target evaluates to NaN"):
        function(rod(target=lambda x, t: fd.sqrt(x[0] - 0.5)), mesh)
