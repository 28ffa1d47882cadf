import weakref
from dataclasses import replace
from functools import partial

import firedrake as fd
import numpy as np
import pytest
from cases import check_plex, rod, solve, values
from fast_paths import jumps_error
from jitter import jitter
from mesh_files import by_gmsh, sizes
from problems.moving_layer import MovingLayer

import stcontrol as stc
from stcontrol.adaptivity import run as adaptivity
from stcontrol.mesh import capacity
from stcontrol.mesh.parallel.gather import gather

adapt = partial(stc.solve_adaptive, progress=False)


def line(n=8):
    return stc.box_mesh(n, (1,))


def fields(mesh, state, adjoint, control):
    p1, dg0 = fd.FunctionSpace(mesh, "P", 1), fd.FunctionSpace(mesh, "DG", 0)
    return replace(
        solve(rod(), mesh),
        state=fd.Function(p1).interpolate(state),
        adjoint=fd.Function(p1).interpolate(adjoint),
        control=fd.Function(dg0).assign(control),
    )


def test_the_indicator_against_a_hand_calculation():
    """The unit square has the cells x > t and x < t, with h = √2. u = min(x, t) and p = x.

    With z + f = 5, R(u) = 2u and u_Q = 1 the residuals are 5 − ∂t u − 2u and u − 1 − 2x.
    Where x > t: ∫ (4 − 2t)² = 17/3 and ∫ (t − 1 − 2x)² = 25/12.
    Where x < t: ∫ (5 − 2x)² = 19/2 and ∫ (x + 1)² = 11/12.
    On the diagonal nₓ ∂x u jumps by 1/√2, which gives √2 · ½ · √2 = 1 to both cells.
    The wall x = 1 has ∂ₙu + 3u = 2: ∫ (2 − 3t)² = 1 for u, and (−3 − 1)² = 16 for p.
    The wall x = 0 has ∂ₙu = 4: (4 + 1)² = 25 for u, and 1 for p.
    """
    mesh, rho = line(1), 0.25
    x, t = fd.SpatialCoordinate(mesh)
    solution = fields(mesh, fd.min_value(x, t), x, 2)
    problem = stc.Problem(target=1, source=3, reaction=lambda u: 2 * u, rho=rho)
    inner = 2 * np.array([17 / 3 + 25 / 12 / rho, 19 / 2 + 11 / 12 / rho]) + 1
    walls = np.sqrt(2) * np.array([1 + 16 / rho, 25 + 1 / rho])
    order = np.argsort(values(fd.Function(solution.control.function_space()).interpolate(t)))
    for boundary, expected in (
        (stc.Dirichlet(), inner),
        ({1: stc.Neumann(4), 2: stc.Robin(3, 2)}, inner + walls),
    ):
        indicator = stc.error_indicator(replace(problem, boundary=boundary), solution)
        assert indicator.ufl_element() == solution.control.ufl_element()
        assert values(indicator)[order] ** 2 == pytest.approx(expected, rel=1e-12)


def test_the_jumps_equal_their_ufl_form():
    assert jumps_error(jitter(stc.box_mesh(3), 3)) < 1e-12


@pytest.mark.parametrize("scheme", ["consistent", "paper"])
def test_the_estimate_follows_the_error_of_a_moving_layer(scheme):
    layer = MovingLayer(d=1)
    levels = list(layer.levels(max_vertices=4000, scheme=scheme))
    ratios = [estimate / error for _, estimate, error in levels]
    assert len(levels) > 3 and max(ratios) < 3 * min(ratios)
    uniform = solve(layer.problem(), line(64), scheme=scheme)
    assert levels[-1][2] < 0.7 * layer.error(uniform)


def test_each_limit_ends_the_run_and_each_level_has_a_record(capsys):
    solution = stc.solve_adaptive(rod(), line(), max_levels=4)
    levels, mesh = solution.levels, solution.state.function_space().mesh()
    check_plex(mesh)
    assert "Level 4:" in capsys.readouterr().out and "adaptive levels" in str(solution)
    assert len(levels) == 4 and levels[0].vertices == 81
    assert (levels[-1].vertices, levels[-1].cells) == (mesh.num_vertices(), mesh.num_cells())
    assert (levels[-1].objective, levels[-1].history) == (solution.objective, solution.history)
    estimate = np.linalg.norm(values(stc.error_indicator(rod(), solution)))
    assert levels[-1].estimate == pytest.approx(estimate)
    cold = solve(rod(), mesh)
    assert cold.objective == pytest.approx(solution.objective, rel=1e-5)
    assert len(solution.history) < len(cold.history) and cold.levels == ()

    assert len(adapt(rod(), line(), tolerance=1.01 * levels[2].estimate).levels) == 3
    assert len(adapt(rod(), line(), max_vertices=81).levels) == 1
    assert 950 < adapt(rod(), line(), max_vertices=1e3).levels[-1].vertices <= 1000
    with pytest.warns(RuntimeWarning, match="misses tolerance=1e-09: max_levels"):
        adapt(rod(), line(), tolerance=1e-9, max_levels=1)
    assert len(adapt(rod(target=0), line(), max_vertices=1000).levels) == 1


def test_a_users_mesh_keeps_its_markers_and_their_names(tmp_path):
    mesh = stc.read_mesh(by_gmsh(tmp_path / "a.msh", d=1))
    problem = rod(boundary={"left wall": stc.Dirichlet(), 2: stc.Neumann()})
    adapted = adapt(problem, mesh, max_levels=3).state.function_space().mesh()
    assert adapted.num_cells() > mesh.num_cells()
    assert sizes(gather(adapted)) == pytest.approx(sizes(gather(mesh)))
    assert stc.marker_names(adapted) == stc.marker_names(mesh)


def test_a_level_that_fails_raises_with_the_records_so_far():
    guess = solve(rod(), mesh := line(), scheme="consistent")
    with pytest.raises(stc.ConvergenceError, match=r"Level 2: Newton") as raised:
        adapt(rod(), mesh, max_levels=3, initial_guess=guess, max_iterations=0)
    assert not raised.value.solution.converged and len(raised.value.solution.levels) == 1


def test_a_run_that_outgrows_the_memory_keeps_what_it_has(monkeypatch):
    mesh = line()
    monkeypatch.setattr(capacity, "_available_memory", lambda comm: 300_000)
    with pytest.warns(RuntimeWarning, match="ends early.*memory"):
        solution = adapt(rod(), mesh, max_levels=50)
    assert solution.converged and 1 < len(solution.levels) < 10


def test_only_the_last_mesh_stays_in_memory(monkeypatch):
    meshes, original = [], adaptivity.error_indicator

    def spy(problem, solution):
        meshes.append(weakref.ref(solution.state.function_space().mesh().topology))
        return original(problem, solution)

    monkeypatch.setattr(adaptivity, "error_indicator", spy)
    monkeypatch.setattr(adaptivity, "_LARGE_VERTICES", 0)
    solution = adapt(rod(), line(), max_levels=5)
    assert solution.converged and [mesh() is None for mesh in meshes[1:]] == 3 * [True] + [False]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "needs max_vertices, max_levels or tolerance"),
        ({"max_vertices": 80}, "max_vertices=80: the mesh has 81 already"),
        ({"max_vertices": 100.5}, "max_vertices=100.5"),
        ({"max_levels": 0}, "max_levels=0"),
        ({"tolerance": 0}, "tolerance=0"),
        ({"max_levels": 2, "fraction": 1.5}, "fraction=1.5"),
        ({"max_levels": 2, "scheme": "euler"}, "scheme='euler'"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(stc.InputError, match=cause):
        adapt(rod(), line(), **options)


def test_what_cannot_be_refined_or_estimated():
    with pytest.raises(stc.InputError, match="periodic"):
        adapt(rod(), fd.PeriodicUnitSquareMesh(4, 4, direction="x"), max_levels=2)
    with pytest.raises(stc.InputError, match="expected a Solution"):
        stc.error_indicator(rod(), line())
    with pytest.raises(stc.InputError, match="NaN"):
        stc.error_indicator(rod(), fields(line(1), 0, 0, np.nan))
