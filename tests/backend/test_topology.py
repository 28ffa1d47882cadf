"""Each table that we hand to Firedrake is the one that it would have built."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.cython import dmcommon
from jitter import jitter

import stcontrol as stc
from stcontrol.backend import labels, numbering, plex, versions
from stcontrol.mesh.parallel.gather import gather
from stcontrol.mesh.parallel.scatter import scatter

pytestmark = [
    pytest.mark.ranks,
    pytest.mark.skipif(not versions.HAS_KNOWN_TABLES, reason="this release builds its own tables"),
]


def with_inner_markers():
    mesh = jitter(fd.UnitCubeMesh(3, 2, 3), 3)
    x = fd.SpatialCoordinate(mesh)
    marks = [
        fd.Function(fd.FunctionSpace(mesh, family, 0)).interpolate(fd.conditional(x[0] < 0.4, 1, 0))
        for family in ("HDiv Trace", "DG")
    ]
    return scatter(gather(fd.RelabeledMesh(mesh, marks, [9, 7])), mesh.comm).mesh


SOURCES = {
    "plane box": lambda: stc.box_mesh((7, 9), (2,)),
    "box": lambda: stc.box_mesh((3, 4, 7)),
    "box with idle ranks": lambda: stc.box_mesh(1),
    "flat box": lambda: stc.box_mesh((12, 11, 1)),
    "cylinder": lambda: stc.cylinder_mesh(fd.UnitDiskMesh(1), 1, 5),
    "disc": lambda: scatter(gather(fd.UnitDiskMesh(2)), fd.COMM_WORLD).mesh,
    "inner markers": with_inner_markers,
}


@pytest.fixture(scope="module", params=SOURCES)
def pair(request):
    ours = SOURCES[request.param]()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plex, "HAS_KNOWN_TABLES", False)
        own = SOURCES[request.param]()
    assert type(own.topology) is fd.MeshTopology and type(ours.topology) is not fd.MeshTopology
    return ours, own


def assert_equal(ours, own):
    assert np.array_equal(ours, own)
    assert not np.size(own) or np.asarray(ours).dtype == np.asarray(own).dtype


def test_a_solve_needs_none_of_the_large_tables():
    problem = stc.Problem(target=1, rho=1, boundary=stc.Dirichlet(1))
    stc.solve(problem, mesh := stc.box_mesh(3, (1,)), progress=False)
    assert not {"cell_closure", "entity_orientations"} & set(vars(mesh.topology))
    assert "facets" not in vars(mesh.interior_facets)


def test_the_labels(pair):
    for name in (*labels.LABELS, *labels.CLASS_LABELS, "exterior_facets", "interior_facets"):
        ours, own = (labels.strata(mesh, name) for mesh in pair)
        assert ours.keys() == own.keys()
        for value in own:
            assert_equal(ours[value], own[value])


def test_the_tables_of_cells_and_vertices(pair):
    ours, own = (mesh.topology for mesh in pair)
    for name in ("_entity_classes", "_facet_ordering", "cell_closure", "entity_orientations"):
        assert_equal(getattr(ours, name), getattr(own, name))
    assert ours.dm_cell_types == own.dm_cell_types
    assert_equal(ours._dm_renumbering.indices, own._dm_renumbering.indices)
    assert_equal(*map(numbering.cell_points, pair))
    assert_equal(*(mesh.coordinates.dat.data_ro_with_halos for mesh in pair))
    assert_equal(*(np.sort(numbering.edges(fd.FunctionSpace(k, "P", 1)), axis=0) for k in pair))


@pytest.mark.parametrize("kind", ["exterior", "interior"])
def test_the_tables_of_facets(pair, kind):
    ours, own = (getattr(mesh, f"{kind}_facets") for mesh in pair)
    for name in ("facets", "classes", "facet_cell", "unique_markers", "point2facetnumber"):
        assert_equal(getattr(ours, name), getattr(own, name))
    assert_equal(*(k.local_facet_dat.data_ro_with_halos for k in (ours, own)))
    assert ours.set.sizes == own.set.sizes
    numbers, classes, its_set = getattr(pair[0].topology, f"_{kind}_facet_numbers_classes_set")
    assert (numbers is ours.facets, classes, its_set) == (True, own.classes, ours.set)
    assert all(hasattr(ours, name) for name in vars(own))


@pytest.mark.parametrize(
    "element", [("P", 1), ("DG", 0), ("DG", 1), ("P", 3), ("N1curl", 1), ("HDiv Trace", 0)]
)
def test_the_nodes_of_spaces(pair, element):
    numbering.facet_space(pair[0])
    spaces = [fd.FunctionSpace(mesh, *element) for mesh in pair]
    for name in ("cell_node_map", "exterior_facet_node_map", "interior_facet_node_map"):
        assert_equal(*(getattr(space, name)().values_with_halo for space in spaces))
    numbers = pair[0].comm.rank * 1e6 + np.arange(numbering.owned_nodes(spaces[0]))
    assert_equal(*(numbering.with_halo(space, numbers) for space in spaces))
    assert_equal(*(dmcommon.facet_closure_nodes(space, "on_boundary") for space in spaces))


def test_no_attribute_is_missing_or_different(pair):
    ours, own = pair
    for first, second in ((ours, own), (ours.topology, own.topology)):
        for name, value in vars(second).items():
            assert hasattr(first, name), name
            if isinstance(value, str | bool | float | None) or name == "_distribution_parameters":
                assert getattr(first, name) == value, name
    assert ours.coordinates.name() == own.coordinates.name()
