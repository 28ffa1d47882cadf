"""What a solution is: its values, its control, and its independence of units."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
import reference_values
from cases import cell_means, cubic, floats, rod, solve, unmarked, values
from firedrake.adjoint import Tape, continue_annotation, pause_annotation, set_working_tape
from hypothesis import given, settings
from hypothesis import strategies as st
from jitter import jitter

import stcontrol as stc
from stcontrol.mesh.domain import Domain
from stcontrol.optimality.result import values_of
from stcontrol.optimality.system import System
from stcontrol.optimality.unknowns import Unknowns

SCHEMES = ["paper", "consistent"]


@pytest.mark.parametrize(
    "reference",
    [reference for reference in reference_values.REFERENCES if reference.n <= 16],
    ids=lambda reference: f"{reference.example}-{reference.n}-{reference.scheme}",
)
def test_reference_values(reference):
    solution = reference.solve()
    assert solution.converged and solution.residual <= 1e-5
    assert solution.objective == pytest.approx(reference.objective, rel=reference.tolerance)


def test_the_reference_table_fails_on_a_wrong_problem(monkeypatch, capfd):
    assert reference_values.main(["--max-n", "8"]) == 0
    right = stc.examples.moving_target
    monkeypatch.setattr(stc.examples, "moving_target", lambda mu: right(1.01 * mu))
    assert reference_values.main(["--max-n", "8"]) == 1
    assert capfd.readouterr().out.count("FAIL") == 2


@pytest.mark.parametrize(
    "bounds", [(-4, 6), (None, None), (0, None), (None, 2), (1, 5), (-5, -1), (2, 2), (0, 0)]
)
@pytest.mark.parametrize("mu", [0, 5e-3, 10])
@pytest.mark.parametrize("scheme", ["consistent", "causal"])
def test_control_and_subgradient(bounds, mu, scheme):
    solution = solve(rod(mu=mu, bounds=bounds), mesh := stc.box_mesh(8, (1,)), scheme=scheme)
    z, subgradient = values(solution.control), values(solution.subgradient)
    p = cell_means(solution.adjoint)
    if scheme == "causal":  # There p̄ is the mean along the cell's edge in time, within its slab.
        domain = System(rod(), Domain.of(mesh), scheme).domain
        p = Unknowns.of(values_of(solution, domain)).adjoint[domain.edges].mean(axis=1)
    a, b = -np.inf if bounds[0] is None else bounds[0], np.inf if bounds[1] is None else bounds[1]
    assert np.all((a <= z) & (z <= b))
    assert z == pytest.approx(np.clip(-(p + mu * subgradient) / 1e-3, a, b), abs=1e-9)
    assert np.all(z[np.abs(p) <= mu] == np.clip(0.0, a, b))
    assert np.all(np.abs(subgradient) <= 1)
    assert np.array_equal(subgradient[z != 0], np.sign(z[z != 0]))
    assert solution.support == pytest.approx(np.mean(z != 0))


def linear(x, t):
    return 0.5 + x[0] - t / 4


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("d", [1, 2])
def test_mixed_walls_reproduce_a_linear_state(d, scheme):
    """P1 holds this state exactly, so with it as the target nothing is left to control."""
    robin = stc.Robin(lambda x, t: 2 + t, lambda x, t: 1 + (2 + t) * linear(x, t))
    boundary = {1: stc.Neumann(-1), 2: robin, 3: stc.Dirichlet(linear), 4: stc.Neumann()}
    problem = rod(
        target=linear,
        initial=lambda x: linear(x, 3),
        source=lambda x, t: cubic(linear(x, t)) - 0.25,
        boundary={marker: boundary[marker] for marker in range(1, 2 * d + 1)},
        mu=0,
    )
    mesh = jitter(stc.box_mesh(4, (1.5,) * d, 0.5), 4)
    mesh.coordinates.dat.data[:, -1] += 3
    solution = solve(problem, mesh, scheme=scheme, rtol=1e-12)
    *x, t = values(mesh.coordinates).T
    assert values(solution.state) == pytest.approx(linear(x, t), abs=1e-10)
    assert values(solution.control) == pytest.approx(0, abs=1e-8)


def test_the_consistent_solution_minimises_the_discrete_objective():
    """A constant control is a problem with equal bounds, which gives J without any adjoint."""
    mesh, problem = stc.box_mesh(6, (1,)), rod(target=1, mu=0, boundary=stc.Robin(2, 1))

    def with_constant(z):
        return solve(replace(problem, bounds=(z, z)), mesh, scheme="consistent", rtol=1e-12)

    slope = (with_constant(1 + 1e-4).objective - with_constant(1 - 1e-4).objective) / 2e-4
    gradient = fd.assemble((with_constant(1).adjoint + problem.rho) * fd.dx)
    assert slope == pytest.approx(gradient, rel=1e-6)


def in_units(length, state, start):
    """The same problem with x in other units, t in their square, and u scaled."""
    time = length**2
    c = fd.Constant([length, time, state, start])
    problem = stc.Problem(
        target=lambda x, t: c[2] * fd.sin(3 * x[0] / c[0]) * fd.cos(6 * (t - c[3]) / c[1]),
        reaction=lambda u: c[2] / c[1] * cubic(u / c[2]),
        rho=1e-6 * time**2,
        mu=1e-3 * state * time,
        bounds=(-8 * state / time, 12 * state / time),
    )
    mesh = jitter(stc.box_mesh(10, (length,), time), 10)
    mesh.coordinates.dat.data[:, -1] += start
    solution = solve(problem, mesh, rtol=1e-8)
    return solution.objective / (state**2 * length * time), len(solution.history)


@pytest.mark.slow
@settings(max_examples=6)
@given(st.integers(-5, 5), st.integers(-8, 8), floats(-1e3, 1e3))
def test_units_and_first_time_change_nothing(length, state, start):
    objective, steps = in_units(1, 1, 0)
    scaled, scaled_steps = in_units(10.0**length, 10.0**state, start * 100.0**length)
    assert scaled == pytest.approx(objective, rel=1e-7)
    assert abs(scaled_steps - steps) <= 1


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_mesh_needs_no_markers(scheme):
    mesh = stc.box_mesh(8, (1,))
    expected = solve(rod(), mesh, scheme=scheme).objective
    assert solve(rod(), unmarked(mesh), scheme=scheme).objective == pytest.approx(expected)


def test_a_domain_with_a_hole_is_pinned_around_it():
    def outside(points):
        return np.abs(points[:, :2] - 0.5).max(axis=1) > 0.17

    mesh = unmarked(stc.box_mesh(6), outside)
    state = values(solve(stc.examples.moving_target(), mesh).state)
    points = values(mesh.coordinates)
    on_a_wall = ~outside(points) | np.isin(points[:, :2], (0, 1)).any(axis=1)
    assert np.array_equal(state == 0, on_a_wall | (points[:, 2] == 0))


def test_a_mesh_that_is_periodic_in_space_has_no_wall():
    problem = rod(target=1, mu=0, reaction=None, bounds=(2, 2))
    solution = solve(problem, fd.PeriodicUnitSquareMesh(4, 4, direction="x"))
    assert values(solution.state).max() == pytest.approx(2)  # u = 2t


def test_zero_data_need_no_step():
    guess = solve(rod(), stc.box_mesh(4, (1,)))
    solution = solve(rod(target=0), stc.box_mesh(16, (1,)), initial_guess=guess)
    assert (solution.converged, solution.history, solution.objective) == (True, (), 0)


def test_progress_and_summary(capsys):
    solution = stc.solve(rod(), stc.box_mesh(16, (1,)))
    last_mesh = capsys.readouterr().out.split("Mesh 2 of 2: 289 vertices")[1]
    assert last_mesh.count("residual") == len(solution.history) > 0
    assert str(solution).startswith("Converged") and f"{solution.objective:.6e}" in str(solution)
    solve(rod(), stc.box_mesh(16, (1,)))
    assert capsys.readouterr().out == ""


def test_solve_writes_nothing_to_a_recording_tape():
    mesh = stc.box_mesh(12, (1,))
    with set_working_tape(Tape()) as tape:
        continue_annotation()
        try:
            solve(rod(), mesh)
            assert tape.get_blocks() == []
            fd.assemble(fd.Function(fd.FunctionSpace(mesh, "P", 1)) * fd.dx)
            assert len(tape.get_blocks()) == 1
        finally:
            pause_annotation()
