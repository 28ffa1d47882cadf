"""Cuts and lines are exact."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from cases import at_points, floats, rod, solve, unmarked
from hypothesis import given
from hypothesis import strategies as st
from jitter import jitter

import stcontrol as stc
from stcontrol.mesh.domain import Domain
from stcontrol.results import planes
from stcontrol.results.lines import along_line

seeds = st.integers(0, 2**31)
shares = st.one_of(floats(0, 1), st.integers(0, 12).map(lambda k: k / 12))


def measures(patch):
    edges = patch.points[patch.cells[:, 1:]] - patch.points[patch.cells[:, :1]]
    return np.linalg.det(edges) / edges.shape[1]


def linear(mesh, weights, offset=0.0):
    field = fd.Function(Domain.of(mesh).p1)
    field.dat.data[:] = mesh.coordinates.dat.data_ro @ weights + offset
    return field


def numbered(mesh):
    field = fd.Function(Domain.of(mesh).dg0)
    field.dat.data[:] = np.arange(len(field.dat.data))
    return field


def corners_by_number(mesh):
    order = np.argsort(Domain.of(mesh).dg0.cell_node_map().values[:, 0])
    return mesh.coordinates.dat.data_ro[mesh.coordinates.cell_node_map().values[order]]


def lie_in(corners, points):
    weights = np.linalg.solve(
        np.insert(corners, 0, 1, axis=2).transpose(0, 2, 1),
        np.insert(points, 0, 1, axis=1)[..., None],
    )
    return weights.min() > -1e-8


@cache
def with_hole():
    return unmarked(stc.box_mesh(3), lambda c: np.abs(c[:, :2] - 0.5).max(axis=1) > 1 / 6)


@given(st.sampled_from([1, 2]), st.integers(1, 4), st.booleans(), shares, seeds)
def test_the_cut_of_a_linear_field_is_exact_and_tiles_omega(d, n, is_jittered, share, seed):
    random = np.random.default_rng(seed)
    mesh, sizes = stc.box_mesh(n, (1,) * d), 10 ** random.uniform(-2, 2, d + 1)
    points = mesh.coordinates.dat.data
    points += is_jittered * (points % 1 > 0) * random.uniform(-0.15, 0.15, points.shape) / n
    points[:] = (points + np.eye(d + 1)[-1] * random.integers(-1, 2)) * sizes
    domain, weights = Domain.of(mesh), random.normal(size=d + 1) / sizes
    t = domain.lower[-1] + share * sizes[-1]
    patch = planes.cut(domain, [linear(mesh, weights), numbered(mesh)], t)
    in_q = np.insert(patch.points, d, t, axis=1)
    assert patch.values[0] == pytest.approx(in_q @ weights, abs=1e-13)
    assert np.abs(measures(patch)).sum() == pytest.approx(sizes[:-1].prod(), rel=1e-13)
    cells = corners_by_number(mesh)[patch.values[1].astype(int)]
    assert lie_in(cells, in_q[patch.cells].mean(axis=1))


@pytest.mark.parametrize("t", [0, 0.1 + 0.2, 0.3, 0.7, 1, 1 + 1e-12])
def test_a_cut_along_vertices_is_the_mesh_of_that_plane(t):
    mesh = stc.box_mesh((2, 3, 10))
    patch = planes.cut(Domain.of(mesh), [numbered(mesh)], t)
    assert len(patch.points) == 12 and measures(patch) == pytest.approx(12 * [1 / 12])
    centres = corners_by_number(mesh)[patch.values[0].astype(int), :, -1].mean(axis=1)
    assert np.all(centres > t if t < 1 else centres < t)


def test_end_faces_that_are_flat_up_to_round_off_are_whole():
    mesh = stc.box_mesh(3)
    mesh.coordinates.dat.data[:, -1] += np.random.default_rng(0).uniform(0, 1e-12, 64)
    for t in (0, 1e-12, 1, 1 + 1e-12):
        assert measures(planes.cut(Domain.of(mesh), [], t)).sum() == pytest.approx(1, rel=1e-9)


@given(shares)
def test_a_hole_stays_a_hole(t):
    patch = planes.cut(Domain.of(with_hole()), [], t)
    assert np.abs(measures(patch)).sum() == pytest.approx(8 / 9, rel=1e-13)
    assert np.abs(patch.points - 0.5).max(axis=1).min() > 1 / 6 - 1e-14


def test_the_surface_and_the_whole_plane():
    patch = planes.surface(Domain.of(with_hole()))
    first, *others = patch.points[patch.cells].transpose(1, 0, 2)
    areas = np.linalg.norm(np.cross(*(other - first for other in others)), axis=1) / 2
    assert areas.sum() == pytest.approx(4 + 4 / 3 + 2 * 8 / 9)
    periodic = Domain.of(fd.PeriodicUnitSquareMesh(4, 3, direction="x"))
    assert measures(planes.whole(periodic, [])) == pytest.approx(24 * [1 / 24])


@given(st.sampled_from([1, 2]), st.booleans(), st.lists(shares, min_size=6, max_size=6))
def test_values_along_a_line_are_exact(d, is_jittered, numbers):
    start, end = np.array(numbers[: d + 1]), np.array(numbers[-d - 1 :])
    if np.abs(start - end).max() < 1e-3:
        end = (start + 0.5) % 1
    mesh, weights = stc.box_mesh(4, (1,) * d), np.arange(1.0, d + 2)
    mesh = jitter(mesh, 4) if is_jittered else mesh
    way, values = along_line(linear(mesh, weights, 1), start, end)
    assert way[[0, -1]].tolist() == [0, 1] and np.all(np.diff(way) >= 0)
    assert values == pytest.approx((start + np.outer(way, end - start)) @ weights + 1, abs=1e-11)
    way, cells = along_line(numbered(mesh), start, end)
    assert np.array_equal(cells[::2], cells[1::2])
    assert lie_in(corners_by_number(mesh)[cells.astype(int)], start + np.outer(way, end - start))


def test_a_line_has_a_gap_in_a_hole():
    way, values = along_line(linear(with_hole(), [1, 0, 0]), (-1, 0.5, 0.5), (1, 0.5, 0.5))
    assert way[np.isnan(values)] == pytest.approx([0, 0.5, 2 / 3, 5 / 6])


def test_at_time_agrees_with_firedrakes_point_values():
    solution = solve(stc.examples.moving_target(), jitter(stc.box_mesh(5), 5))
    cut = solution.at_time(0.3)
    centres = np.insert(cut.points[cut.cells].mean(axis=1), 2, cut.time, axis=1)
    for name in ("state", "adjoint", "target", "control", "subgradient"):
        values = getattr(cut, name)
        values = values if len(values) == len(centres) else values[cut.cells].mean(axis=1)
        assert values.any() and values == pytest.approx(at_points(getattr(solution, name), centres))


@pytest.mark.parametrize(
    ("t", "cause"), [(1.01, "outside the times"), (-1e-3, "0 to 1"), (np.nan, "NaN"), ("0", "real")]
)
def test_a_wrong_time(t, cause):
    with pytest.raises(stc.InputError, match=cause):
        solve(rod(), stc.box_mesh(4, (1,))).at_time(t)


@pytest.mark.parametrize(
    ("start", "end", "cause"),
    [
        ((0, 0), (1, 1, 1), "expected 3 numbers"),
        ((0, 0, 0), (1, 1, 2), "outside the times"),
        ((0, 0, 0), (0, 0, 0), "the same point"),
        ((0.5, 0.5, 0), (0.5, 0.5, 1), "misses the mesh"),
    ],
)
def test_a_wrong_line(start, end, cause):
    with pytest.raises(stc.InputError, match=cause):
        stc.plotting.line(numbered(with_hole()), start, end)
