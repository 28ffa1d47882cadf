"""The searches in arrays, in every dimension, against plain ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.spatial import Delaunay

from stcontrol.backend.numbering import facets_of
from stcontrol.mesh.arrays.locate import located, means_in_time
from stcontrol.mesh.arrays.simplices import Simplices
from stcontrol.mesh.arrays.skeleton import Skeleton
from stcontrol.mesh.arrays.stars import Stars
from stcontrol.mesh.refinement.subdivision import subdivided


@st.composite
def clouds(draw):
    """Delaunay's mesh of the unit cube, whose axes then get units from 1e-4 to 1e4."""
    axes, rng = draw(st.integers(2, 4)), np.random.default_rng(draw(st.integers(0, 999)))
    corners = np.indices((2,) * axes).reshape(axes, -1).T + rng.uniform(
        -0.01, 0.01, (2**axes, axes)
    )
    points, units = np.vstack([corners, rng.random((20, axes))]), 10 ** rng.uniform(-4, 4, axes)
    return Simplices(points * units, np.sort(Delaunay(points).simplices, axis=1)), units, rng


def twins(mesh):
    return Stars(mesh.cells, len(mesh.points), MPI.COMM_SELF).twins().ravel()


@given(clouds())
def test_stars_give_the_edges_and_the_facets(cloud):
    mesh, _, rng = cloud
    cells, count = rng.permuted(mesh.cells, axis=1), len(mesh.points)
    stars, skeleton = Stars(cells, count, MPI.COMM_SELF), Skeleton(mesh.cells, count)
    starts, columns = stars.neighbours(count)
    pairs = np.column_stack([np.repeat(range(count), np.diff(starts)), columns])
    assert sorted(pairs[pairs[:, 0] < pairs[:, 1]].tolist()) == skeleton.simplices[1].tolist()
    rows, beyond = facets_of(cells, sides := np.arange(cells.size)), stars.twins().ravel()
    facets = skeleton.find(np.sort(rows, axis=1))
    assert np.array_equal(beyond < 0, np.bincount(facets)[facets] == 1)
    assert np.array_equal(facets[beyond][beyond >= 0], facets[beyond >= 0]) and all(beyond != sides)
    assert np.array_equal(facets[stars.sides(rows)], facets)


@given(clouds())
def test_each_point_is_found_in_a_cell_and_a_far_one_near_some(cloud):
    mesh, units, rng = cloud
    inside = np.vstack([rng.uniform(0.05, 0.95, (200, len(units))) * units, mesh.points])
    cells, weights, outside = located(mesh, points := np.vstack([inside, 30 * units]))
    assert weights[:-1].min() > -1e-9 and 1 < outside[-1] < np.inf
    found = np.einsum("pk,pka->pa", weights, mesh.points[mesh.cells[cells]])
    assert found / units == pytest.approx(points / units, abs=1e-8)


@given(clouds())
def test_a_mean_in_time_is_that_of_many_samples(cloud):
    mesh, units, rng = cloud
    values, places = rng.random((len(mesh.cells), 2)), rng.uniform(0.1, 0.9, (3, len(units) - 1))
    span, times = (0.2 * units[-1], 0.7 * units[-1]), np.arange(0.2 + 5e-5, 0.7, 1e-4)
    found = means_in_time(mesh.points, mesh.cells, values, places * units[:-1], span, MPI.COMM_SELF)
    for place, mean in zip(places, found, strict=True):
        line = np.column_stack([np.tile(place, (len(times), 1)), times]) * units
        assert mean == pytest.approx(values[located(mesh, line).simplices].mean(axis=0), abs=2e-3)


@given(clouds())
def test_subdivision_conforms_and_gives_equal_children(cloud):
    mesh, units, _ = cloud
    finer, children = subdivided(mesh), 2 ** len(units)
    volumes = [np.sort(np.abs(k.determinants())) / units.prod() for k in (mesh, finer)]
    assert volumes[1] == pytest.approx(np.repeat(volumes[0], children) / children, abs=1e-12)
    assert np.sum(twins(finer) < 0) == children // 2 * np.sum(twins(mesh) < 0)
