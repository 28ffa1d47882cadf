"""Each table of a lean mesh is the one that Firedrake would have built, and stays so."""

import firedrake as fd
import numpy as np
import pytest
from cases import check_plex, values
from jitter import jitter

import stcontrol as stc
from stcontrol.backend import labels, lean, numbering, versions
from stcontrol.mesh.domain import Domain
from stcontrol.mesh.parallel.gather import gather
from stcontrol.mesh.parallel.scatter import scatter

pytestmark = [
    pytest.mark.ranks,
    pytest.mark.skipif(not versions.HAS_KNOWN_TABLES, reason="this release builds its own tables"),
]
LEAN_SPACES = ("P", 1), ("DG", 0), ("HDiv Trace", 0), ("CR", 1), ("RT", 1)


def with_inner_markers(mesh):
    x = fd.SpatialCoordinate(mesh := jitter(mesh, 3))
    marks = [
        fd.Function(fd.FunctionSpace(mesh, family, 0)).interpolate(fd.conditional(x[0] < 0.4, 1, 0))
        for family in ("HDiv Trace", "DG")
    ]
    return fd.RelabeledMesh(mesh, marks, [9, 7])


def dealt(mesh):
    return scatter(gather(mesh), mesh.comm).mesh


SOURCES = {
    "plane box": lambda: stc.box_mesh((7, 9), (2,)),
    "box": lambda: stc.box_mesh((3, 4, 7)),
    "box with idle ranks": lambda: stc.box_mesh(1),
    "flat box": lambda: stc.box_mesh((12, 11, 1)),
    "cylinder": lambda: stc.cylinder_mesh(with_inner_markers(fd.UnitSquareMesh(3, 4)), 1, 5),
    "flat cylinder": lambda: stc.cylinder_mesh(with_inner_markers(fd.UnitSquareMesh(3, 4)), 1, 1),
    "disc": lambda: dealt(fd.UnitDiskMesh(2)),
    "inner markers": lambda: dealt(with_inner_markers(fd.UnitCubeMesh(3, 2, 3))),
}


@pytest.fixture(params=SOURCES)
def pair(request):
    ours = SOURCES[request.param]()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lean, "HAS_KNOWN_TABLES", False)
        own = SOURCES[request.param]()
    assert type(own.topology) is fd.MeshTopology and lean.is_lean(ours)
    return ours, own


def assert_equal(ours, own):
    assert np.array_equal(ours, own)
    assert not np.size(own) or np.asarray(ours).dtype == np.asarray(own).dtype


def assert_same_nodes(spaces, kinds):
    for kind in kinds:
        assert_equal(*(getattr(k, f"{kind}_node_map")().values_with_halo for k in spaces))
    numbers = spaces[0].comm.rank * 1e6 + np.arange(numbering.owned_nodes(spaces[0]))
    assert_equal(*(numbering.with_halo(k, numbers) for k in spaces))
    assert_equal(*(k.dof_dset.lgmap.indices for k in spaces))


def test_the_tables_before_and_after_the_mesh_is_completed(pair):
    ours, own = pair
    early = [[fd.FunctionSpace(mesh, *k) for mesh in pair] for k in LEAN_SPACES]
    for spaces in early:
        assert_same_nodes(spaces, ("cell", "exterior_facet"))
    assert_equal(*(mesh.coordinates.dat.data_ro_with_halos for mesh in pair))
    assert_equal(*(mesh.exterior_facets.unique_markers for mesh in pair))
    assert_equal(*(mesh.exterior_facets.local_facet_dat.data_ro_with_halos for mesh in pair))
    markers = own.exterior_facets.unique_markers.tolist()
    for wall in ("on_boundary", *markers):
        assert_equal(*(fd.DirichletBC(space, 0, wall).nodes for space in early[0]))
    for measure in (("cell", 7), *(("exterior_facet", k) for k in (*markers, -1))):
        first, second = (mesh.measure_set(*measure) for mesh in pair)
        assert_equal(first.owned_indices, second.owned_indices)
        assert first.core_size == second.core_size
    for name in ("vertices", "edges", "facets", "cells"):
        assert getattr(ours, f"num_{name}")() == getattr(own, f"num_{name}")()
    assert ours.dm_cell_types == own.dm_cell_types and lean.is_lean(ours)
    arguments = {fd.TestFunction(early[0][0])}

    later = [[fd.FunctionSpace(mesh, *k) for mesh in pair] for k in (("P", 3), ("N1curl", 1))]
    for spaces in early + later:
        assert_same_nodes(spaces, ("cell", "exterior_facet", "interior_facet"))
        sections = [space.dm.getLocalSection() for space in spaces]
        assert_equal(*(list(map(k.getOffset, range(*k.getChart()))) for k in sections))
    for name in ("_entity_classes", "_facet_ordering", "cell_closure", "entity_orientations"):
        assert_equal(getattr(ours.topology, name), getattr(own.topology, name))
    for number in range(own.topology_dm.getNumLabels()):
        name = own.topology_dm.getLabelName(number)
        first, second = (labels.strata(mesh, name) for mesh in pair)
        assert first.keys() == second.keys()
        for value in second:
            assert_equal(first[value], second[value])
    assert type(ours.topology) is fd.MeshTopology and fd.TestFunction(early[0][0]) in arguments
    check_plex(ours)


def test_no_attribute_is_missing_or_different():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lean, "HAS_KNOWN_TABLES", False)
        own = stc.box_mesh(2, (1,))
    for part in (lambda k: k, lambda k: k.topology, lambda k: k.exterior_facets):
        for name, value in vars(part(own)).items():
            ours = getattr(part(stc.box_mesh(2, (1,))), name)
            if isinstance(value, str | bool | float | None):
                assert ours == value, name
            elif name == "_distribution_parameters":
                assert ours.items() <= value.items()
    assert stc.box_mesh(2, (1,)).coordinates.name() == own.coordinates.name()


@pytest.mark.parametrize(
    "changes", [{}, {"control": stc.WallControl(1), "boundary": stc.Robin(2, 1)}], ids=len
)
def test_a_solve_leaves_the_mesh_lean_and_outlasts_its_completion(changes):
    problem = stc.Problem(**{"target": 2, "rho": 1e-2, "boundary": stc.Dirichlet(1)} | changes)
    meshes = [jitter(stc.box_mesh(9, (1,)), 9) for _ in range(2)]
    first = stc.solve(problem, meshes[0], progress=False)
    assert lean.is_lean(meshes[0])
    domain = Domain.of(meshes[1])
    second = stc.solve(problem, meshes[1], progress=False, callback=lambda _: meshes[1].topology_dm)
    assert not lean.is_lean(meshes[1]) and Domain.of(meshes[1]) is domain
    assert values(second.control) == pytest.approx(values(first.control), rel=1e-12)

    meshes[1].mark_entities(fd.Function(domain.dg0).assign(1), 7)
    assert Domain.of(meshes[1]) is not domain
