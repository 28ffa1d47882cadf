import itertools

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mesh_files import by_gmsh, size, sizes

import stcontrol as stc
from stcontrol.adaptivity.marking import Marking
from stcontrol.adaptivity.stretching import MOST_STRETCH, metrics
from stcontrol.mesh.domain import Domain
from stcontrol.mesh.files.read import read_simplices
from stcontrol.mesh.files.soundness import check_cells
from stcontrol.mesh.parallel.gather import gather
from stcontrol.mesh.refinement.bisection import refine


def worst_shape(mesh, units=1):
    """The least volume of a cell over its diameter to the power of the dimension."""
    corners = (mesh.points / units)[mesh.cells.T]
    edges = [np.linalg.norm(a - b, axis=1) for a, b in itertools.combinations(corners, 2)]
    volumes = np.abs(mesh.determinants()) / np.prod(units)
    return np.min(volumes / np.max(edges, axis=0) ** mesh.points.shape[1])


def towards(mesh, point, units, levels):
    for _ in range(levels):
        distances = np.linalg.norm((mesh.points[mesh.cells].mean(axis=1) - point) / units, axis=1)
        mesh, _ = refine(mesh, len(point) * (np.argsort(np.argsort(distances)) < 20), units)
        yield mesh


@pytest.fixture(scope="module", params=[1, 2])
def unstructured(request, tmp_path_factory):
    path = by_gmsh(tmp_path_factory.mktemp("mesh") / "a.msh", d=request.param)
    return read_simplices(path, fd.COMM_WORLD, has_time=True)


@given(seed=st.integers(0, 2**32), bisections=st.integers(1, 3))
def test_refinement_conforms_and_keeps_markers_and_functions(unstructured, seed, bisections):
    mesh, random = unstructured, np.random.default_rng(seed)
    units = random.uniform(0.5, 2, mesh.points.shape[1])
    for _ in range(3):
        counts = bisections * (random.permutation(len(mesh.cells)) < 5)
        coarse, (mesh, interpolation) = mesh, refine(mesh, counts, units)
        assert len(mesh.cells) >= len(coarse.cells) + 5 * (2**bisections - 1)
        # A hanging vertex would leave facets with one cell, and so add to the surface.
        surface = check_cells(mesh, pytest.fail)
        assert size(mesh, surface) == pytest.approx({2: 6, 3: 10}[len(units)])
        assert sizes(mesh) == pytest.approx(sizes(unstructured))
        assert set(map(tuple, mesh.facet_groups[3])) <= set(map(tuple, surface))
        assert mesh.points[mesh.cells[mesh.cell_groups[7]], 0].max() == pytest.approx(1)
        values = random.normal(size=len(coarse.points))
        integrals = [
            np.abs(m.determinants()) @ v[m.cells].mean(axis=1)
            for m, v in ((coarse, values), (mesh, interpolation @ values))
        ]
        assert integrals[1] == pytest.approx(integrals[0], abs=1e-10)
        assert interpolation @ coarse.points == pytest.approx(mesh.points)


def stretched(mesh, seed):
    """A metric for each vertex with random axes, at the most stretch that adaptivity allows."""
    axes = mesh.points.shape[1]
    normals = np.random.default_rng(seed).normal(size=(len(mesh.points), axes, 1))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return np.eye(axes) + (MOST_STRETCH**2 - 1) * normals * normals.transpose(0, 2, 1)


def test_refinement_conforms_and_keeps_shapes_bounded_in_any_metric(unstructured):
    mesh, units = unstructured, unstructured.mean_extents()
    point, shapes = np.array([0.3, 0.4, 0.55])[: len(units)], []
    for seed in range(30):
        distances = np.linalg.norm(mesh.points[mesh.cells].mean(axis=1) - point, axis=1)
        counts = len(point) * (np.argsort(np.argsort(distances)) < 10)
        mesh, _ = refine(mesh, counts, units, stretched(mesh, seed))
        shapes.append(worst_shape(mesh, units))
    assert sizes(mesh) == pytest.approx(sizes(unstructured))
    assert np.abs(mesh.determinants()).min() < 1e-12
    assert min(shapes[15:]) > min(shapes[:15]) / 2


@pytest.mark.parametrize("normal", [(1, 0, 0), (0.6, 0, -0.8)])
def test_the_metric_is_longest_across_a_front(normal):
    domain = Domain.of(stc.box_mesh(8))
    points = domain.vertices()
    found = metrics(domain, (points @ normal)[:, None] ** 2, 1, np.ones(3))
    values, directions = np.linalg.eigh(found[np.all(points == 0.5, axis=1)][0])
    assert values / values[0] == pytest.approx([1, 1, MOST_STRETCH**2])
    assert abs(directions[:, -1] @ normal) == pytest.approx(1)
    assert np.linalg.det(found) == pytest.approx(1)
    for flat in (0 * points, 1 + points, 1e-15 * np.sin(9 * points)):
        assert metrics(domain, flat, 1, np.ones(3)) == pytest.approx(0 * found + np.eye(3))


def test_shapes_stay_bounded_over_many_levels(unstructured):
    units = unstructured.mean_extents()
    point = np.array([0.3, 0.4, 0.55])[: len(units)]
    meshes = list(towards(unstructured, point, units, 25))
    assert np.abs(meshes[-1].determinants()).min() < 1e-12
    assert min(map(worst_shape, meshes)) > worst_shape(unstructured) / 4


@pytest.mark.parametrize("lengths", [(1,), (30, 0.2)])
def test_a_kuhn_mesh_keeps_its_few_shapes_in_any_units(lengths):
    mesh = gather(stc.box_mesh(2, lengths, final_time=500))
    units = mesh.mean_extents()
    *_, last = towards(mesh, 0.6 * units, units, 20)
    assert worst_shape(last, units) == pytest.approx({1: 1 / 2, 2: 2**-2.5}[len(lengths)])


@given(st.lists(st.integers(0, 50), min_size=1), st.integers(1, 8))
def test_dorfler_marks_the_fewest_cells_and_their_ties(squares, eighths):
    squares, fraction = np.array(squares, dtype=float), eighths / 8
    marking = Marking(squares, 3, fd.COMM_WORLD)
    marked = squares[marking.bisections(marking.dorfler(fraction)) > 0]
    assert marked.sum() >= fraction * squares.sum()
    if len(marked):
        assert np.sum(squares >= marked.min()) == len(marked)
        assert squares[squares > marked.min()].sum() < fraction * squares.sum()


def test_a_cell_far_above_the_threshold_is_bisected_more_often():
    marking = Marking(np.array([0, 0.9, 1, 3.9, 4, 16, 1e6]), 2, fd.COMM_WORLD)
    assert marking.bisections(1).tolist() == [0, 0, 1, 1, 2, 3, 4]


@given(st.lists(st.integers(0, 5000), min_size=1), st.integers(0, 100))
def test_the_marking_can_be_held_to_a_number_of_cells(squares, cells):
    marking = Marking(np.array(squares, dtype=float), 3, fd.COMM_WORLD)
    threshold = marking.within(cells)
    assert np.sum(2 ** marking.bisections(threshold) - 1) == marking.added(threshold) <= cells
    assert threshold == 0 or marking.added(0.999 * threshold) > cells
