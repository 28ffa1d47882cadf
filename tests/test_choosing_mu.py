"""critical_mu, sparsity_path and simulate."""

from dataclasses import replace
from functools import partial
from itertools import groupby

import numpy as np
import pytest
from cases import cubic, rod, solve, values
from scipy.integrate import solve_ivp
from scipy.sparse import diags

import stcontrol as stc
from stcontrol.optimality.system import System

critical_mu = partial(stc.critical_mu, progress=False)
path = partial(stc.sparsity_path, progress=False)
simulate = partial(stc.simulate, progress=False)


def line(n=16):
    return stc.box_mesh(n, (1,))


@pytest.mark.parametrize(
    ("changes", "scheme"),
    [
        ({}, "consistent"),
        ({"bounds": (None, 0)}, "paper"),
        ({"bounds": (0, 1), "control_region": lambda x, t: t < 0.53}, "consistent"),
    ],
)
def test_the_control_switches_off_at_the_critical_mu(changes, scheme):
    problem, mesh = rod(**changes), line()
    mu = critical_mu(problem, mesh, scheme=scheme)
    above, below = path(problem, mesh, [1.0001 * mu, 0.9999 * mu], scheme=scheme, rtol=1e-10)
    assert above.support == 0 < below.support


def test_a_path_equals_separate_solves_in_fewer_steps_and_one_set_up(monkeypatch):
    mesh, mus = line(48), np.geomspace(2e-2, 1e-3, 6)[[2, 0, 1, 5, 4, 3]]
    separate = [solve(rod(mu=mu), mesh) for mu in mus]
    systems, build = [], System.__init__
    monkeypatch.setattr(
        System, "__init__", lambda *given, **more: systems.append(build(*given, **more))
    )
    together = path(rod(), mesh, mus)
    assert [s.parameters["mu"] for s in together] == list(mus) and len(systems) == 4
    for one, other in zip(together, separate, strict=True):
        assert one.converged and one.objective == pytest.approx(other.objective, rel=1e-5)
    assert sum(len(s.history) for s in together) <= sum(len(s.history) for s in separate)
    support, error = stc.plotting.trade_off(together).lines[0].get_data()
    assert len(support) == 6 and np.all(np.diff(support) > 0) and np.all(np.diff(error) < 0)


def test_close_values_skip_the_coarser_meshes_and_a_jump_returns_to_them():
    mesh, mus, steps = line(48), [*np.geomspace(1e-2, 5e-3, 5), 1e-4, 0], []
    together = path(rod(), mesh, mus, rtol=1e-8, callback=lambda step: steps.append(step.vertices))
    visits = [size for size, _ in groupby(steps)]
    assert visits.count(min(steps)) == 4
    for mu, solution in zip(mus, together, strict=True):
        assert solution.objective == pytest.approx(solve(rod(mu=mu), mesh, rtol=1e-8).objective)


def test_a_path_that_fails_keeps_what_it_has_solved():
    with pytest.raises(stc.ConvergenceError, match="mu=0: Newton") as raised:
        path(rod(rho=1e-6), line(8), [0, 10], max_iterations=3)
    assert [s.parameters["mu"] for s in raised.value.solved] == [10]
    assert not raised.value.solution.converged


@pytest.mark.parametrize("scheme", ["consistent", "paper"])
def test_simulating_the_optimal_control_gives_the_optimal_state(scheme):
    solution = solve(rod(), mesh := line(), scheme=scheme, rtol=1e-10)
    state = simulate(rod(bounds=(0, 0)), mesh, solution.control, scheme=scheme)
    assert values(state) == pytest.approx(values(solution.state), abs=1e-7)


def test_a_simulated_control_acts_only_in_its_region():
    problem = stc.Problem(target=0, rho=1, boundary=stc.Neumann())
    whole = simulate(problem, mesh := line(), 2)
    assert values(whole) == pytest.approx(2 * values(mesh.coordinates)[:, 1], abs=1e-7)
    half = simulate(replace(problem, control_region=lambda x, t: t < 0.5), mesh, 2)
    assert values(half)[values(mesh.coordinates)[:, 1] == 1] == pytest.approx(1, abs=0.01)


def replayed(solution, n):
    """Return u at each mesh time, by finite differences and SciPy's time stepping."""
    m = 8 * n
    x, laplacian = np.arange(1, m) / m, m**2 * diags([1.0, -2, 1], [-1, 0, 1], (m - 1, m - 1))
    u, states = np.zeros(m - 1), []
    for step in range(n):
        # In a step of a Kuhn mesh, each cell of Ω has one control below its diagonal and one above.
        cut = solution.at_time((step + 0.5) / n)
        late, early = cut.control[np.argsort(cut.points[cut.cells, 0].mean(axis=1))].reshape(n, 2).T

        def rate(s, u, late=late, early=early):
            share = np.clip(8 * s * n - np.arange(m) % 8, 0, 1)
            z = share * np.repeat(late, 8) + (1 - share) * np.repeat(early, 8)
            return laplacian @ u - cubic(u) + (z[1:] + z[:-1]) / 2

        u = solve_ivp(rate, (0, 1 / n), u, "BDF", jac=laplacian, rtol=1e-5, atol=1e-7).y[:, -1]
        states.append(u)
    return x, states


def test_time_stepping_with_the_optimal_control_converges_to_the_optimal_state():
    distances = []
    for n in (8, 16, 32):
        solution = solve(rod(), line(n))
        x, states = replayed(solution, n)
        cuts = (solution.at_time((k + 1) / n) for k in range(n))
        ours = [
            np.interp(x, np.sort(c.points[:, 0]), c.state[c.points[:, 0].argsort()]) for c in cuts
        ]
        distances.append(np.sqrt(np.mean(np.subtract(ours, states) ** 2)))
    # The theory promises first order. The control's jumps keep the state from a clean second.
    assert distances[0] > 2 * distances[1] > 4 * distances[2]
    assert distances[2] < 0.01 * np.abs(states).max()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: critical_mu(rod(bounds=(1, 2)), line()), "bounds exclude zero"),
        (lambda: path(rod(), line(), []), "mus=..: expected a list"),
        (lambda: path(rod(), line(), 0.1), "mus=0.1: expected a list"),
        (lambda: path(rod(), line(), [1, -1]), r"mus\[1\]=-1"),
        (lambda: simulate(rod(), line(), np.zeros(512)), "control: expected.*Sampled"),
        (lambda: simulate(rod(), line(), stc.Sampled([0, 1], [0, 0.5])), "control does not cover"),
        (lambda: stc.plotting.trade_off([1]), r"solutions\[0\]: expected a Solution"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(stc.InputError, match=message):
        call()
