import itertools

import firedrake as fd
import numpy as np
import pytest
from cases import at_points, check_box, floats, unmarked, values
from firedrake.mg.utils import get_level
from hypothesis import given
from hypothesis import strategies as st
from jitter import jitter

import stcontrol as stc
from stcontrol.mesh.domain import Domain
from stcontrol.mesh.levels import coarser_levels, finer_domains
from stcontrol.mesh.parallel.partition import partition_points, slab_count
from stcontrol.mesh.shapes.box import find_box
from stcontrol.mesh.transfer import interpolation

sizes = floats(-2, 2).map(lambda exponent: 10**exponent)


def corners(mesh):
    points = values(mesh.coordinates)[mesh.coordinates.cell_node_map().values]
    return {frozenset(map(tuple, cell)) for cell in np.rint(points).astype(int).tolist()}


@pytest.mark.parametrize("n", [(3, 2), (2, 3, 4)])
def test_box_mesh_is_the_kuhn_mesh_with_firedrakes_markers(n):
    mesh = stc.box_mesh(n, n[:-1], n[-1])
    steps = np.eye(len(n), dtype=int)
    expected = {
        frozenset(map(tuple, np.cumsum([origin, *steps[list(order)]], axis=0).tolist()))
        for origin in np.ndindex(n)
        for order in itertools.permutations(range(len(n)))
    }
    assert corners(mesh) == expected
    domain = Domain(mesh)
    for axis, side in itertools.product(range(len(n)), (0, 1)):
        marked = domain.vertices()[domain.p1.boundary_nodes(2 * axis + side + 1)]
        assert set(marked[:, axis]) == {side * n[axis]}


@given(st.lists(st.integers(1, 5), min_size=2, max_size=3))
def test_box_mesh_is_a_sound_plex(n):
    check_box(n)


@given(st.lists(st.integers(2, 12), min_size=1, max_size=3), st.integers(1, 40))
def test_each_point_has_one_rank_and_all_ranks_as_many(shape, ranks):
    points = np.argwhere(np.ones(shape)).astype(float)
    parts = partition_points(points, ranks)
    assert sorted(np.concatenate(parts)) == list(range(len(points)))
    assert len(parts) == ranks and np.ptp(list(map(len, parts))) <= 1


@pytest.mark.parametrize(("n", "ranks", "slabs"), [(64, 3, 3), (64, 8, 8), (512, 1024, 16)])
def test_the_partition_cuts_time_first(n, ranks, slabs):
    assert slab_count(n, n, ranks) == slabs


@given(st.lists(st.tuples(st.integers(1, 5), sizes), min_size=2, max_size=3), floats(-1e3, 1e3))
def test_a_box_is_recognised_wherever_it_lies(axes, shift):
    n, lengths = zip(*axes, strict=True)
    mesh = stc.box_mesh(n, lengths[:-1], lengths[-1])
    mesh.coordinates.dat.data[:] += shift
    box = find_box(Domain(mesh))
    assert box.divisions == n
    assert box.lower == pytest.approx([shift] * len(n))


def mirrored():
    mesh = fd.UnitSquareMesh(12, 12, diagonal="left")  # Kuhn cells after this, but markers swapped.
    mesh.coordinates.dat.data[:, 0] *= -1
    return mesh


@pytest.mark.parametrize(
    "build",
    [
        lambda: jitter(stc.box_mesh(12, (1,)), 12),
        lambda: fd.UnitSquareMesh(12, 12, diagonal="left"),
        lambda: unmarked(stc.box_mesh(12, (1,)), lambda c: (c[:, 0] < 0.5) | (c[:, 1] < 0.5)),
        mirrored,
    ],
)
def test_other_meshes_have_no_coarser_levels(build):
    assert coarser_levels(Domain(build())) == []


@pytest.mark.parametrize(
    ("n", "expected"),
    [
        (8, []),
        (32, [(8, 8), (16, 16)]),
        (37, [(5, 5), (10, 10), (19, 19)]),
        ((4, 17), [(4, 5), (4, 9)]),
    ],
)
def test_coarser_boxes(n, expected):
    levels = coarser_levels(Domain(stc.box_mesh(n, (1,))))
    assert [find_box(Domain(level.domain().mesh)).divisions for level in levels] == expected
    assert [level.vertices for level in levels] == [(i + 1) * (j + 1) for i, j in expected]


def test_a_users_hierarchy_gives_the_coarser_levels():
    hierarchy = fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 2)
    levels = coarser_levels(Domain(hierarchy[2]))
    assert [level.domain().mesh for level in levels] == [hierarchy[0], hierarchy[1]]


@pytest.mark.parametrize("lengths", [(2,), (2, 3)])
def test_refinement_follows_moved_coordinates_and_leaves_the_mesh_alone(lengths):
    mesh = jitter(stc.box_mesh(3, lengths), 3)
    mesh.coordinates.dat.data[:, -1] += 5
    plex_points = mesh.topology_dm.getCoordinatesLocal().array.copy()
    coarse = Domain(mesh)
    (fine,) = finer_domains(coarse, 1)
    assert fine.mesh.num_cells() == 2 ** (len(lengths) + 1) * mesh.num_cells()
    assert set(map(tuple, coarse.vertices())) < set(map(tuple, fine.vertices()))
    assert fine.markers == coarse.markers
    assert np.array_equal(mesh.topology_dm.getCoordinatesLocal().array, plex_points)
    assert get_level(mesh) == (None, None)


@pytest.mark.parametrize("jittered", [False, True])
@given(st.integers(2, 4), st.integers(1, 7), st.lists(sizes, min_size=2, max_size=3))
def test_transfer_keeps_linear_fields(jittered, n, m, lengths):
    source = stc.box_mesh(n, lengths[:-1], lengths[-1])
    source = Domain(jitter(source, n) if jittered else source)
    target = Domain(jitter(stc.box_mesh(m, lengths[:-1], lengths[-1]), m))
    slopes = np.random.default_rng(n).normal(size=(len(lengths), 2)) / np.c_[lengths]
    result = interpolation(source, target)(source.vertices() @ slopes + 1)
    assert result == pytest.approx(target.vertices() @ slopes + 1, abs=1e-9)


@pytest.mark.parametrize("lengths", [(2,), (2, 3)])
def test_transfer_from_a_box_is_firedrakes_interpolation(lengths):
    source, target = Domain(stc.box_mesh(3, lengths)), Domain(jitter(stc.box_mesh(5, lengths), 5))
    field = fd.Function(source.p1)
    field.dat.data[:] = np.random.default_rng(0).normal(size=source.p1.dim())
    expected = at_points(field, target.vertices())
    assert interpolation(source, target)(values(field)[:, None])[:, 0] == pytest.approx(expected)
