"""The mesh for d = 3 is a Firedrake mesh in all that it holds, and says what it lacks."""

import itertools
import math

import firedrake as fd
import numpy as np
import pytest
from cases import lump, once, values

import stcontrol as stc
from stcontrol.backend import lean, pentatope
from stcontrol.backend.numbering import cell_nodes, with_halo
from stcontrol.mesh.arrays.simplices import Simplices
from stcontrol.mesh.arrays.skeleton import Skeleton
from stcontrol.mesh.domain import Domain
from stcontrol.mesh.levels import coarser_levels, finer_domains
from stcontrol.mesh.parallel.gather import gather
from stcontrol.mesh.parallel.graph import vertex_graph
from stcontrol.mesh.parallel.scatter import scatter
from stcontrol.mesh.shapes.box import find_box
from stcontrol.mesh.slabs import prisms


@pytest.mark.parametrize("degree", range(10))
def test_a_rule_is_positive_and_exact_to_its_degree(degree):
    weights, *hats = pentatope.rule(degree).T
    assert weights.min() > 0 and np.min(hats) > 0
    for powers in itertools.combinations_with_replacement(range(5), degree):
        exact = 24 * math.prod(math.factorial(powers.count(k)) for k in range(5))
        found = weights @ math.prod((hats[k] for k in powers), start=np.ones(len(weights)))
        assert found == pytest.approx(exact / math.factorial(degree + 4), rel=1e-12)


def canonical(arrays):
    mesh, _ = arrays.renumbered(arrays.by_position())
    groups = {m: np.unique(k, axis=0).tolist() for m, k in mesh.facet_groups.items()}
    cells = {m: k.tolist() for m, k in mesh.cell_groups.items()}
    return mesh.points.tolist(), mesh.cells.tolist(), groups, cells


def extruded(base, times):
    base, _ = base.renumbered(base.by_position())
    count, layers = len(base.points), np.arange(len(times) - 1, dtype=base.cells.dtype)

    def above(rows):
        paths = [np.hstack([rows[:, : j + 1], rows[:, j:] + count]) for j in range(rows.shape[1])]
        return np.add.outer(count * layers, np.vstack(paths)).reshape(-1, rows.shape[1] + 1)

    copies = len(base.cells) * np.arange(len(layers) * base.cells.shape[1])
    return Simplices(
        np.column_stack([np.tile(base.points, (len(times), 1)), np.repeat(times, count)]),
        above(base.cells),
        {m: above(k) for m, k in base.facet_groups.items()},
        {m: np.add.outer(copies, k).ravel() for m, k in base.cell_groups.items()},
    )


@pytest.mark.ranks
@pytest.mark.parametrize("times", [[0, 2], [0, 0.3, 0.5, 1.1, 1.5, 2]])
@pytest.mark.parametrize("is_dealt", [False, True])
def test_the_ranks_hold_the_prisms_over_the_body(times, is_dealt):
    """With one step they share Ω, and with more the time."""
    comm, base = fd.COMM_WORLD, gather(lump())
    mesh = stc.cylinder_mesh(lump(), 2, times)
    mesh = scatter(gather(mesh), comm).mesh if is_dealt else mesh
    whole, domain = gather(mesh), Domain.of(mesh)
    assert once(lambda: canonical(whole) == canonical(extruded(base, times)))
    assert comm.size == 1 or is_dealt or len(cell_nodes(domain.p1)) < 0.6 * domain.dg0.dim()

    exchanged = with_halo(mesh.coordinates.function_space(), domain.owned_vertices())
    assert np.array_equal(exchanged, domain.vertices())
    centres = domain.vertices()[cell_nodes(domain.p1, with_halo=True)].mean(axis=1) @ [1, 2, 3, 5]
    assert with_halo(domain.dg0, centres[: domain.dg0.node_set.size]) == pytest.approx(centres)

    def by_sorting():
        skeleton = Skeleton(whole.cells, len(whole.points))
        facets = [skeleton.find(np.delete(whole.cells, i, axis=1)) for i in range(5)]
        return len(skeleton.simplices[1]), np.sum(np.bincount(np.ravel(facets)) == 1)

    edges = (comm.allreduce(len(vertex_graph(domain)[1])) - domain.p1.dim()) / 2
    assert (edges, domain.facets(None)[0]) == once(by_sorting)
    assert prisms(domain, cell_nodes(domain.p1))[1] == once(lambda: len(base.cells))


@pytest.mark.two_ranks
def test_forms_follow_the_markers_and_the_moved_coordinates():
    """Time and space differ in their units by as much as in tissue, which a facet's size feels."""
    body, mesh = lump(), stc.cylinder_mesh(lump(), 2e5, 3)
    mesh.coordinates.dat.data[:, :3] *= 1 + mesh.coordinates.dat.data_ro[:, 3:] / 4e5
    whole, base, x = gather(mesh), gather(body), fd.SpatialCoordinate(mesh)

    def by_hand():
        rows = whole.cells, whole.cells[whole.cell_groups[7]], whole.facet_groups[5]
        return [*map(whole.measure, rows), base.measure(base.cells)]

    volume, core, wall, section = once(by_hand)
    assert 2e5 * section < volume < 2e5 * 1.5**3 * section and 0 < core < volume
    flux = fd.dot(x, fd.FacetNormal(mesh))
    assert fd.assemble(flux * fd.ds) == pytest.approx(4 * volume)
    dx, ds = fd.dx(domain=mesh), fd.ds(domain=mesh)
    found = fd.assemble(1 * dx + 10 * dx(7) + 100 * ds(5))
    assert found == pytest.approx(volume + 10 * core + 100 * wall, rel=1e-9)
    domain = Domain.of(mesh)
    pinned = fd.DirichletBC(domain.p1, 0, 5).nodes
    assert np.array_equal(
        pinned, np.flatnonzero(with_halo(domain.p1, domain.facets(None, 5)[1] * 1.0))
    )


def test_a_box_has_the_markers_of_all_its_faces_and_is_known_again():
    mesh = stc.box_mesh((2, 3, 1, 2), (1, 2, 3), 4)
    arrays, box = gather(mesh), find_box(Domain.of(mesh))
    areas = [arrays.measure(arrays.facet_groups[m]) for m in range(1, 9)]
    assert areas == pytest.approx(np.repeat([24, 12, 8, 6], 2))
    assert find_box(Domain.of(scatter(arrays, mesh.comm).mesh)) == box


@pytest.mark.ranks
def test_refining_a_cylinder_and_any_other_mesh_gives_the_same():
    mesh = stc.cylinder_mesh(lump(), 2, 2)
    twins = mesh, scatter(gather(mesh), mesh.comm).mesh
    first, second = (gather(finer_domains(Domain.of(k), 1)[0].mesh) for k in twins)
    count = 16 * Domain.of(mesh).dg0.dim()
    assert once(lambda: len(first.cells) == count and canonical(first)[1:] == canonical(second)[1:])


def test_coarser_levels_thin_the_body_or_else_the_pentatopes():
    mesh = stc.cylinder_mesh(lump(10), 1, 2)
    for domain in map(Domain.of, (mesh, scatter(gather(mesh), mesh.comm).mesh)):
        coarse, fine = gather(coarser_levels(domain)[-1].domain().mesh), gather(domain.mesh)
        assert len(coarse.points) < 0.6 * len(fine.points)
        for rows in (
            lambda k: k.cells,
            lambda k: k.cells[k.cell_groups[7]],
            lambda k: k.facet_groups[5],
        ):
            assert coarse.measure(rows(coarse)) == pytest.approx(fine.measure(rows(fine)), rel=0.03)


def test_new_markers_count_and_a_snapshot_keeps_the_old():
    mesh = stc.box_mesh(2, (1, 1, 1))
    before = Domain.of(mesh)
    flags = fd.Function(before.dg0)
    flags.dat.data[:5] = 1
    mesh.mark_entities(flags.topological, 3)
    assert gather(Domain.of(mesh).mesh).cell_groups[3].tolist() == list(range(5))
    twin = before.snapshot.restored(mesh)
    assert not gather(twin).cell_groups
    assert np.array_equal(values(twin.coordinates), values(mesh.coordinates))


def saved(mesh, folder):
    with fd.CheckpointFile(str(folder / "a.h5"), "w") as file:
        file.save_mesh(mesh)


@pytest.mark.parametrize(
    ("work", "lacks"),
    [
        (lambda mesh, _: fd.FunctionSpace(mesh, "P", 2), "space 'Lagrange' of degree 2"),
        (lambda mesh, _: fd.VectorFunctionSpace(mesh, "DG", 1), "space 'Discontinuous Lagrange'"),
        (lambda mesh, _: fd.assemble(1 * fd.dS(domain=mesh)), "inner facets, and so no measure dS"),
        (lambda mesh, _: fd.MeshHierarchy(mesh, 1), "DMPlex"),
        (saved, "DMPlex"),
    ],
)
def test_what_it_lacks_is_named(work, lacks, tmp_path):
    with pytest.raises(stc.InputError, match=f"d = 3 has no {lacks}"):
        work(stc.box_mesh(1, (1, 1, 1)), tmp_path)


def test_an_untested_firedrake_and_a_mesh_beyond_the_memory_are_refused(monkeypatch):
    with pytest.raises(stc.InputError, match=r"n=400.*GiB of memory"):
        stc.box_mesh(400, (1, 1, 1))
    with pytest.raises(stc.InputError, match=r"steps=100000000.*GiB of memory"):
        stc.cylinder_mesh(lump(), 1, 10**8)
    monkeypatch.setattr(lean, "HAS_KNOWN_TABLES", False)
    for build in (lambda: stc.box_mesh(1, (1, 1, 1)), lambda: stc.cylinder_mesh(lump(), 1, 1)):
        with pytest.raises(stc.InputError, match=r"d = 3 needs Firedrake 2026\.10"):
            build()
    assert stc.box_mesh(1).num_cells() == 6
