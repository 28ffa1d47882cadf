"""Results on a user's own mesh of Ω, in every dimension. The fields are known by formulas."""

import math
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from cases import lump, on_ranks, once, rod, solve, values
from kinds import mesh_for, posed

import stcontrol as stc
from stcontrol.backend.numbering import cell_nodes
from stcontrol.mesh.domain import Domain
from stcontrol.mesh.functions import field, with_components
from stcontrol.mesh.parallel.gather import gather

TIMES = [0, 200, 500, 600, 1000]


def plane(points):
    return 300 + points[..., :-1] @ [1, 2, 3][: points.shape[-1] - 1] + points[..., -1] / 500


def made_up(d, on_wall=False, components=1):
    """Return Ω's mesh, and a Solution whose state is a `plane` and whose control is rough."""
    body = lump(3, d)
    domain = Domain.of(stc.cylinder_mesh(body, TIMES[-1], TIMES))
    scales = np.arange(1, components + 1)
    state = field(
        with_components(domain.p1, components), np.outer(plane(domain.owned_vertices()), scales)
    )
    z = 1 + domain.scattered(domain.centres())
    if on_wall:
        z, is_left = np.zeros(domain.trace.node_set.size), domain.surface("wall", 1)
        centres = domain.surface_corners()[is_left].mean(axis=1)
        z[domain.on_surface(domain.trace, opposite=True)[is_left]] = 1 + domain.scattered(centres)
    control = field(
        with_components(domain.trace if on_wall else domain.dg0, components), np.outer(z, scales)
    )
    fields = dict.fromkeys(("state", "adjoint", "target"), state)
    fields |= dict.fromkeys(("control", "subgradient"), control)
    numbers = dict.fromkeys(("objective", "tracking_error", "residual", "support"), 1.0)
    rest = {"converged": True, "scheme": "consistent", "history": (), "parameters": {}}
    return body, stc.Solution(**fields, **numbers, **rest)


def integral(function):
    """Of a Function that is constant or linear on each cell, without a kernel."""
    mesh = function.function_space().mesh()
    points = mesh.coordinates.dat.data_ro_with_halos.reshape(mesh.num_vertices(), -1)
    corners = points[cell_nodes(mesh.coordinates)]
    sizes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / math.factorial(points.shape[1])
    return mesh.comm.allreduce(
        sizes @ function.dat.data_ro_with_halos[cell_nodes(function)].mean(axis=1)
    )


@pytest.mark.parametrize("d", on_ranks([1, 2, 3], three=[3], two=[2]))
def test_the_state_at_a_time_and_at_points(d):
    body, solution = made_up(d)
    own = lump(4, d, fd.COMM_SELF)  # Its walls are other polygons, and each rank has all of it.
    for mesh, t in (body, 0), (body, 333), (own, 1000):
        space = fd.FunctionSpace(mesh, "P", 1)
        found, x = solution.state_at(t, space), values(mesh.coordinates).reshape(-1, d)
        assert found.function_space() == space
        assert values(found) == pytest.approx(plane(np.insert(x, d, t, axis=1)), abs=1e-10)
    points, times = np.random.default_rng(0).uniform(0.1, 0.9, (5, d)), [1000, 0, 123.4]
    expected = [plane(np.insert(points, d, t, axis=1)) for t in times]
    assert solution.at_points(points, times) == pytest.approx(np.array(expected), abs=1e-10)


@pytest.mark.parametrize("d", on_ranks([1, 2, 3], three=[3]))
def test_the_mean_of_the_control_keeps_its_integral_and_its_bounds(d):
    body, solution = made_up(d)
    domain = Domain.of(solution.control.function_space().mesh())
    is_within = np.abs(domain.centres()[:, -1] - 400) < 200
    exact = fd.COMM_WORLD.allreduce(domain.cell_volumes() @ (is_within * values(solution.control)))
    for element in ("DG", 0), ("P", 1), ("DG", 1):
        mean = solution.control_over(200, 600, fd.FunctionSpace(body, *element))
        assert 400 * integral(mean) == pytest.approx(exact, rel=1e-12)
        assert np.all((values(mean) >= 1) & (values(mean) <= 2))
    space = fd.FunctionSpace(lump(7, d), "DG", 0)
    first, second, both = (
        values(solution.control_over(*k, space)) for k in ((200, 250), (250, 600), (200, 600))
    )
    assert first + 7 * second == pytest.approx(8 * both)
    assert 400 * integral(field(space, both)) == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("d", on_ranks([1, 2, 3], three=[3]))
def test_a_wall_control_has_its_mean_on_the_wall(d):
    body, solution = made_up(d, on_wall=True)
    domain = Domain.of(solution.control.function_space().mesh())
    corners = domain.surface_corners()
    edges = corners[:, 1:] - corners[:, :1]
    areas = np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2))) / math.factorial(d)
    z = values(solution.control)[domain.on_surface(domain.trace, opposite=True)]
    exact = fd.COMM_WORLD.allreduce(areas @ z)
    mean = solution.control_over(0, 1000, fd.FunctionSpace(body, "P", 1))
    assert 1000 * fd.assemble(mean * fd.ds) == pytest.approx(exact, rel=1e-9)
    if d > 1:
        flux = solution.control_over(0, 1000, fd.FunctionSpace(body, "HDiv Trace", 0))
        arrays = gather(body)
        count = fd.COMM_WORLD.allreduce(np.count_nonzero(values(flux) >= 1))
        assert count == once(lambda: len(arrays.facet_groups[1]))


def test_a_system_on_quadratic_elements():
    body, solution = made_up(1, components=2)
    space = fd.VectorFunctionSpace(body, "P", 2, dim=2)
    first, second = values(solution.state_at(500, space)).T
    assert second == pytest.approx(2 * first) and len(set(first)) == 7
    assert solution.at_points([0.5], [0, 500]) == pytest.approx(
        np.outer([300.5, 301.5], [1, 2])[:, None]
    )
    first, second = values(
        solution.control_over(0, 9, fd.VectorFunctionSpace(body, "DG", 0, dim=2))
    ).T
    assert second == pytest.approx(2 * first)


@pytest.mark.parametrize("d", on_ranks([1, 2, 3], three=[3]))
def test_a_shifted_solution_is_later_and_has_not_converged(d):
    _, solution = made_up(d)
    guess, domain = solution.shifted(300), Domain.of(solution.state.function_space().mesh())
    points = np.array(domain.owned_vertices())
    points[:, -1] = np.minimum(points[:, -1] + 300, 1000)
    assert values(guess.state) == pytest.approx(plane(points), abs=1e-10)
    assert not guess.converged and math.isnan(guess.objective) and "NOT CONVERGED" in str(guess)
    assert np.array_equal(values(solution.shifted(0).control), values(solution.control))


def test_a_shifted_schedule_and_a_shifted_start():
    found = solve(posed("actuators", rho=1e-2), mesh_for("actuators in space"))
    assert np.array_equal(found.shifted(2 / 7).amplitudes, found.amplitudes[[2, 3, 4, 5, 6, 6, 6]])
    later = fd.Constant(0.0)
    problem = rod(target=lambda x, t: rod().target(x, t + later), initial=0.0)
    first = solve(problem, mesh := stc.box_mesh(32, (1,)))
    later.assign(0.25)
    problem = replace(
        problem, initial=first.state_at(0.25, fd.FunctionSpace(fd.UnitIntervalMesh(32), "P", 1))
    )
    shifted, stale = (
        solve(problem, mesh, initial_guess=k, rtol=1e-9) for k in (first.shifted(0.25), first)
    )
    assert shifted.objective == pytest.approx(stale.objective, rel=1e-6)
    early = [0.1, 0.3, 0.5]
    gaps = [
        np.abs(k.at_points([0.5], early) - shifted.at_points([0.5], early)).max()
        for k in (first.shifted(0.25), first)
    ]
    assert gaps[0] < 0.02 * gaps[1]


def test_a_point_that_a_moving_wall_uncovers_is_nan_meanwhile():
    found = solve(rod(), mesh := stc.box_mesh(8, (1,)))
    mesh.coordinates.dat.data[:, 0] *= 1 + mesh.coordinates.dat.data_ro[:, 1]
    with pytest.raises(stc.InputError, match=r"points\[1\] = \[1.5\] lies outside"):
        found.at_points([0.5, 1.5], [0, 1])  # It sees the mesh as it was.
    early, late = solve(rod(), mesh).at_points([0.5, 1.5], [0, 1])
    assert np.isnan(early).tolist() == [False, True] and np.isfinite(late).all()


def space_on(body, *element, **options):
    return fd.FunctionSpace(body, *(element or ("P", 1)), **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s, body: s.state_at(2000, space_on(body)), "t=2000: lies outside"),
        (lambda s, body: s.state_at(0, body), "space: expected a FunctionSpace"),
        (lambda s, _: s.state_at(0, s.state.function_space()), "must fill Ω, which has d = 2"),
        (lambda s, _: s.state_at(0, space_on(fd.SquareMesh(2, 2, 3))), "reaches beyond Ω, to x = "),
        (lambda s, body: s.state_at(0, space_on(body, "RT", 1)), "expected Lagrange or DG"),
        (lambda s, body: s.state_at(0, space_on(body) * space_on(body)), "no mixed space"),
        (lambda s, body: s.state_at(0, fd.VectorFunctionSpace(body, "P", 1)), r"shape \(2,\)"),
        (lambda s, body: s.control_over(5, 5, space_on(body)), "must be later"),
        (lambda s, body: s.control_over(0, 5, space_on(body, "P", 2)), "needs DG0, DG1 or P1"),
        (
            lambda s, body: s.control_over(0, 5, space_on(body, "HDiv Trace", 0)),
            "not act on a wall",
        ),
        (lambda s, _: s.control_over(0, 5, space_on(fd.SquareMesh(2, 2, 3))), "reaches beyond Ω"),
        (lambda s, _: s.at_points([(0, 0, 0)], [0]), "each with d = 2"),
        (lambda s, _: s.at_points([(0, np.nan)], [0]), "finite"),
        (lambda s, _: s.at_points([(0, 0)], []), "not empty"),
        (lambda s, _: s.shifted(-1), "dt=-1: must lie between 0 and the horizon 1000"),
    ],
)
def test_bad_input(call, message):
    body, solution = made_up(2)
    with pytest.raises(stc.InputError, match=message):
        call(solution, body)
