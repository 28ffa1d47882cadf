"""How a solution is reached: starts, the rate, the globalisation and failures."""

from dataclasses import replace
from functools import partial

import firedrake as fd
import numpy as np
import pytest
import robustness
import scipy.linalg
from cases import rod, solve, values
from jitter import jitter
from problems.random_problems import Case, random_case

import stcontrol as stc
from stcontrol.newton import globalisation
from stcontrol.optimality.causes import singular_growth


@pytest.mark.parametrize("scheme", ["paper", "consistent"])
def test_newton_ends_superlinearly(scheme):
    solution = solve(stc.examples.moving_target(), stc.box_mesh(16), scheme=scheme, rtol=1e-11)
    residuals = np.array([step.residual for step in solution.history])
    factors = residuals[1:] / residuals[:-1]
    assert len(residuals) <= 5 and residuals[-1] <= 1e-11
    assert factors[-1] < min(factors[0] / 10, 1e-3)
    assert [step.length for step in solution.history[1:]] == [1] * len(factors)


@pytest.mark.parametrize("n", [48, 37])
def test_coarser_meshes_save_steps(n):
    problem, mesh = rod(rho=1e-6, mu=1e-3, bounds=(-20, 20)), stc.box_mesh(n, (1,))
    exact = {"pc_type": "lu"}  # An inexact solve may cost either a step.
    nested = solve(problem, mesh, scheme="consistent", solver_parameters=exact)
    mesh.coordinates.dat.data[:, 0] **= 1.0001
    alone = solve(problem, mesh, scheme="consistent", solver_parameters=exact)
    assert len(nested.history) < 2 / 3 * len(alone.history)
    assert alone.objective == pytest.approx(nested.objective, rel=1e-3)


def test_refining_a_box_gives_the_finer_box():
    run = partial(solve, stc.examples.moving_target())
    refined = run(stc.box_mesh(4), refinements=1, scheme="consistent")
    assert refined.objective == pytest.approx(1.42571e-2, rel=1e-4)
    assert run(stc.box_mesh(4), refinements=1).objective == pytest.approx(
        run(stc.box_mesh(8)).objective, rel=1e-4
    )


def test_refining_any_mesh_converges():
    exact = solve(rod(), stc.box_mesh(128, (1,))).objective
    mesh = jitter(stc.box_mesh(8, (1,)), 8)
    solutions = [solve(rod(), mesh, refinements=k) for k in (0, 2)]
    assert solutions[1].control.function_space().dim() == 16 * 128
    assert abs(solutions[1].objective - exact) < abs(solutions[0].objective - exact) / 8


@pytest.mark.parametrize("scheme", ["paper", "consistent"])
def test_a_solution_returns_at_once(scheme, capsys):
    mesh = stc.box_mesh(16, (1,))
    first = solve(rod(), mesh, scheme=scheme)
    for target, k in ((mesh, 0), (stc.box_mesh(16, (1,)), 0), (stc.box_mesh(8, (1,)), 1)):
        again = stc.solve(rod(), target, scheme=scheme, refinements=k, initial_guess=first)
        assert again.converged and again.history == ()
        assert again.objective == pytest.approx(first.objective, rel=1e-12)
    assert "Mesh" not in capsys.readouterr().out


def test_a_guess_from_another_mesh_saves_steps_and_is_left_alone():
    guess = solve(rod(), jitter(stc.box_mesh(20, (1,)), 20))
    before, mesh = values(guess.state), jitter(stc.box_mesh(27, (1,)), 27, seed=1)
    warm, cold = solve(rod(), mesh, initial_guess=guess), solve(rod(), mesh)
    assert len(warm.history) < len(cold.history)
    assert warm.objective == pytest.approx(cold.objective, rel=1e-6)
    assert np.array_equal(values(guess.state), before)


@pytest.mark.parametrize("size", [1e3, 1e200])
def test_a_wild_guess_does_no_harm(size):
    mesh = stc.box_mesh(8, (1,))
    guess = solve(rod(), mesh)
    guess.state.dat.data[:] = size
    assert solve(rod(), mesh, initial_guess=guess).objective == pytest.approx(guess.objective)


def test_unusable_guesses():
    guess = solve(rod(), stc.box_mesh(4, (1,)))
    with pytest.raises(stc.InputError, match="initial_guess has d = 1, and the mesh has d = 2"):
        solve(rod(), stc.box_mesh(4), initial_guess=guess)
    guess.adjoint.dat.data[3] = np.nan
    with pytest.raises(stc.InputError, match="initial_guess holds NaN"):
        solve(rod(), stc.box_mesh(4, (1,)), initial_guess=guess)


def test_a_small_residual_norm_does_not_hide_an_unsolved_state_equation():
    """With tiny ρ and tight bounds, the paper's norm alone passes states that are far off."""
    problem, mesh = rod(rho=1e-14, mu=0, bounds=(-1, 1)), stc.box_mesh(8, (1,))
    loose, tight = (solve(problem, mesh, scheme="consistent", rtol=k) for k in (1e-5, 1e-10))
    assert any(step.residual <= 1e-5 for step in loose.history[:-1])
    assert values(loose.state) == pytest.approx(values(tight.state), abs=1e-4)


def test_out_of_steps_gives_the_last_iterate_to_go_on_from():
    mesh = stc.box_mesh(8, (1,))
    with pytest.raises(stc.ConvergenceError, match=r"(?s)in 2 steps.*Raise max_iterations") as info:
        solve(rod(), mesh, max_iterations=2)
    last = info.value.solution
    assert not last.converged and len(last.history) == 2
    assert last.residual == last.history[-1].residual > 1e-5
    assert "NOT CONVERGED" in str(last) and "NOT CONVERGED" in repr(last)
    assert solve(rod(), mesh, initial_guess=last).converged


def test_a_tolerance_below_round_off_fails_quickly_with_the_best_iterate():
    with pytest.raises(stc.ConvergenceError, match=r"round-off\. Use a larger rtol") as info:
        solve(rod(), stc.box_mesh(8, (1,)), rtol=1e-19)
    assert info.value.solution.residual < 1e-13 and len(info.value.solution.history) < 20


def unstable(rate, **changes):
    c = fd.Constant(rate)
    return rod(**{"reaction": lambda u: c * (u**3 - u), "boundary": stc.Neumann()} | changes)


def test_a_failure_blames_the_time_step_only_if_it_is_too_long():
    def message(problem):
        with pytest.raises(stc.ConvergenceError) as info:
            solve(problem, stc.box_mesh((8, 4), (1,)), max_iterations=1)
        return str(info.value)

    assert "too coarse in time for the reaction" in message(unstable(8))
    assert "too coarse" not in message(unstable(2))
    # Dirichlet walls take π² from the rate of growth.
    assert "too coarse" not in message(unstable(8, boundary=stc.Dirichlet()))
    assert "Use time steps well below 0.05" in message(unstable(30, boundary=stc.Dirichlet()))


@pytest.mark.parametrize("n", [8, 15, 64, 255])
@pytest.mark.parametrize(("scheme", "first"), [("paper", 1), ("consistent", 0)])
def test_the_limit_of_growth_is_the_least_eigenvalue_of_the_time_derivative(scheme, first, n):
    above, ends = np.eye(n + 1, k=1), np.diag([1] + [0] * (n - 1) + [1])
    derivative = (above - above.T + ends) / 2
    mass = (4 * np.eye(n + 1) - 2 * ends + above + above.T) / (6 * n)
    eigenvalues = scipy.linalg.eigvals(derivative[first:, first:], mass[first:, first:])
    assert singular_growth(scheme, n) == pytest.approx(np.abs(eigenvalues).min(), rel=0.08)


def test_a_solution_on_too_long_time_steps_comes_with_a_warning():
    with pytest.warns(RuntimeWarning, match="too coarse in time"):
        assert solve(unstable(8), stc.box_mesh((8, 4), (1,))).converged


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 6, 11, 14, 21, 35, 61, 158])
def test_quick_part_of_the_sweep(seed):
    case = random_case(seed).in_random_units(seed)
    ending, solution = robustness.attempt(case)
    assert ending == robustness.CONVERGED, case.description
    assert solution.residual <= 1e-5


def test_the_sweep_fails_without_the_descent(monkeypatch):
    monkeypatch.setattr(globalisation, "descend", lambda *_, **__: None)
    assert robustness.attempt(random_case(61))[0] == robustness.FAILED


def test_a_failure_that_blames_the_mesh_fails_the_sweep_too(capfd):
    def draw(_):
        problem = unstable(30, reaction=lambda u: -fd.exp(u), source=50, bounds=(0, 1))
        return Case(problem, stc.box_mesh(2, (1,)), "consistent", "")

    with pytest.raises(stc.ConvergenceError, match="too coarse in time"):
        solve(draw(0).problem, draw(0).mesh)
    fails, *others = robustness.swept(robustness.Sweep(draw, 0, 0), range(1))
    assert not fails.met and all(goal.met for goal in others)


def test_the_cold_sparse_wave_converges_without_coarser_meshes():
    problem = replace(stc.examples.turning_wave(), rho=1e-7)
    solution = solve(problem, jitter(stc.box_mesh(10), 10), scheme="paper")
    assert len(solution.history) <= 40
    assert {step.kind for step in solution.history} == {"semismooth", "barrier"}
