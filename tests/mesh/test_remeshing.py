"""Meshes that are thinned out for a start, or that follow a metric."""

from dataclasses import replace
from functools import partial

import firedrake as fd
import numpy as np
import pytest
from cases import check_plex, on_ranks, once, rod, solve
from hypothesis import given, settings
from hypothesis import strategies as st
from jitter import jitter
from mesh_files import by_gmsh, sizes

import stcontrol as stc
from stcontrol.mesh import levels, transfer
from stcontrol.mesh.arrays.locate import located
from stcontrol.mesh.domain import Domain
from stcontrol.mesh.parallel.gather import gather
from stcontrol.mesh.parallel.scatter import scatter
from stcontrol.mesh.refinement import thinning
from stcontrol.mesh.refinement.refiner import Request
from stcontrol.mesh.refinement.remesher import Remesher
from stcontrol.ranks import on_first_rank


def from_gmsh(folder, d, step, comm=fd.COMM_WORLD):
    options = {"d": d, "MeshSizeMin": step, "MeshSizeMax": step}
    return stc.read_mesh(once(lambda: by_gmsh(folder / "a.msh", **options)), comm=comm)


def same_sizes(new, old):
    wholes = [gather(k.mesh) for k in (new, old)]
    found, expected = once(lambda: list(map(sizes, wholes)))
    assert found == pytest.approx(expected, rel=1e-10)
    assert stc.marker_names(new.mesh) == stc.marker_names(old.mesh)


@pytest.mark.ranks
@pytest.mark.parametrize(("d", "step"), [(1, 0.02), (2, 0.08)])
def test_a_thinned_mesh_keeps_markers_regions_and_flat_walls(folder, d, step):
    domain = Domain.of(from_gmsh(folder, d, step))
    level = thinning.thinned(domain)
    check_plex(level.mesh)
    same_sizes(level, domain)
    assert level.p1.dim() < domain.p1.dim() / (d + 1.5)
    assert (
        level.p1.dim()
        == thinning.thinned(Domain.of(from_gmsh(folder, d, step, fd.COMM_SELF))).p1.dim()
    )
    plane = np.arange(2.0 * d + 2).reshape(-1, 2)
    carried = transfer._from_level(domain, level)(level.owned_vertices() @ plane)
    assert carried == pytest.approx(domain.owned_vertices() @ plane, abs=1e-9)


def with_a_moving_wall(mesh):
    x, t = mesh.coordinates.dat.data.T
    x *= 1 + 0.2 * np.sin(4 * t)
    return mesh


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        pytest.param(
            {"control_region": "west", "observation_region": [7, 8]}, marks=pytest.mark.ranks
        ),
        pytest.param({"control": stc.WallControl(2), "mu": 1e-3}, marks=pytest.mark.two_ranks),
        {"control": stc.Actuators([1, lambda x: x[0] ** 2]), "rho": 1e-3},
    ],
    ids=["regions", "wall", "actuators"],
)
def test_any_mesh_gets_a_start_from_coarser_ones(folder, monkeypatch, changes):
    boundary = {"left wall": stc.Dirichlet(0.2), 2: stc.Robin(1, 0.5)}
    problem = rod(**{"boundary": boundary, "initial": 0.2, "rho": 1e-5} | changes)
    mesh, steps = with_a_moving_wall(from_gmsh(folder, 1, 0.016)), []
    found = solve(problem, mesh, rtol=1e-7, callback=steps.append)
    monkeypatch.setattr(levels, "thinned", lambda domain: None)
    cold = solve(problem, mesh, rtol=1e-7)
    assert found.objective == pytest.approx(cold.objective, rel=1e-6)
    assert len(found.history) <= min(8, len(cold.history) - 1) and len(steps) > len(found.history)


@given(st.integers(1, 2), st.integers(0, 99))
@settings(max_examples=6)
def test_points_are_found_in_their_cells(d, seed):
    mesh = gather(jitter(stc.box_mesh(5, (1,) * d), 5, seed))
    points = np.random.default_rng(seed).random((200, d + 1))
    cells, weights, _ = located(mesh, points)
    assert weights.min() > -1e-9
    assert np.einsum("pk,pka->pa", weights, mesh.points[mesh.cells[cells]]) == pytest.approx(points)


@pytest.mark.parametrize("d", on_ranks([1, 2], three=[1]))
def test_a_layer_in_time_costs_no_vertices_in_space(folder, d):
    first = Domain.of(from_gmsh(folder, d, 0.5))
    remesher = Remesher(first, 0 * first.centres())
    for _ in range(4):
        times = remesher.domain.owned_vertices()[:, -1]
        lengths = np.column_stack([*[0.5 + 0 * times] * d, 0.003 + 0.6 * (1 - times)])
        count, _ = remesher.propose(Request(lengths[:, None] ** -2 * np.eye(d + 1), most=5000))
        before = remesher.domain.owned_vertices()
        remesher.accept()
        assert remesher.carry(before) == pytest.approx(remesher.domain.owned_vertices(), abs=1e-12)
    last = remesher.domain
    check_plex(last.mesh)
    same_sizes(last, first)
    times = np.concatenate(last.comm.allgather(last.owned_vertices()[:, -1]))
    assert (
        len(times) == count < 30 * first.p1.dim()
    )  # Regular cells would need 600 in the last row.
    assert 1 - times[times < 1 - 1e-12].max() < 0.005 and np.sum(times > 1 - 1e-12) < 15**d


@pytest.mark.ranks
def test_zones_and_a_patch_of_a_flat_wall_keep_their_corners():
    def measures(mesh):
        corners, points = mesh.points[mesh.cells], mesh.points[mesh.facet_groups[9]]
        volumes = abs(mesh.determinants())[(corners.mean(axis=1) < 0.5).all(axis=1)]
        areas = np.linalg.norm(np.cross(*(points[:, 1:] - points[:, :1]).swapaxes(0, 1)), axis=1)
        return volumes.sum() / 6, areas.sum() / 2

    def patched():
        mesh = gather(stc.box_mesh(8, comm=fd.COMM_SELF))
        wall = mesh.facet_groups[2]
        inside = (abs(mesh.points[wall].mean(axis=1)[:, 1:] - 0.5) < 0.25).all(axis=1)
        return replace(mesh, facet_groups=mesh.facet_groups | {2: wall[~inside], 9: wall[inside]})

    first = Domain.of(scatter(on_first_rank(fd.COMM_WORLD, patched), fd.COMM_WORLD).mesh)
    remesher = Remesher(first, (first.centres() < 0.5).all(axis=1, keepdims=True))
    for lengths in ([0.12, 0.3, 0.2], [0.6, 0.2, 0.3], [1, 1, 1], [1, 1, 1]):
        metrics = np.tile(np.diag(np.power(lengths, -2.0)), (remesher.domain.owned, 1, 1))
        remesher.propose(Request(metrics, most=5000))
        remesher.accept()
        whole = gather(remesher.domain.mesh)
        assert once(partial(measures, whole)) == pytest.approx((0.125, 0.25), rel=1e-12)
    assert remesher.domain.p1.dim() < first.p1.dim() / 2


def test_a_mesh_that_follows_a_metric_keeps_to_its_limit():
    remesher = Remesher(Domain.of(stc.box_mesh(4, (1,))), np.zeros((32, 1)))
    count, _ = remesher.propose(Request(np.tile(1e4 * np.eye(2), (25, 1, 1)), most=300))
    assert 200 < count <= 300
