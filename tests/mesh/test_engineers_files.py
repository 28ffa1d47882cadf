"""Files of Abaqus, Netgen, Salome and Gmsh with several blocks and sets, and single precision."""

import gzip

import firedrake as fd
import meshio
import numpy as np
import pytest
from cases import once, rod, solve
from hypothesis import given
from hypothesis import strategies as st
from mesh_files import SQUARE, by_hand, sizes

import stcontrol as stc
from stcontrol.mesh.files.read import read_simplices

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def read(path, text=None, **options):
    if text is not None:
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_simplices(path, fd.COMM_SELF, **{"has_time": False} | options)


def by_name(mesh):
    """The size of the whole, and of each named group."""
    found = sizes(mesh)
    return {"whole": found["whole"]} | {
        name: found[marker] for name, marker in (mesh.names.cells | mesh.names.facets).items()
    }


def part(name, width, kind="DC2D3"):
    return f"""*Part, name={name}
*Node
1, 0., 0.
2, {width}., 0.
3, {width}., 1.
4, 0., 1.
*Element, type={kind}
1, 1, 2, 3
*Element, type={kind}, elset=Upper
5, 1, 3, 4
*Elset, elset=all, generate
1, 5, 1
*Surface, type=ELEMENT, name=Floor
1, S1
*Solid Section, elset=ALL, material=Steel-{name}
*End Part
"""


ASSEMBLY = (
    "*Heading\n** A comment, with = and *\n"
    + part("A", 1)
    + part("B", 3, "CPS3")
    + """*Assembly, name=Assembly
*Instance, name=left, part=A
*End Instance
*Instance, name=turned, part=B
5., 0., 0.
5., 0., 0., 5., 0., 1., 90.
*End Instance
*Instance, name=right, part=A
8., 0., 0.
*End Instance
*Elset, elset=hot, instance=right
1,
*End Assembly
"""
)


@given(
    st.sampled_from([str, str.upper, str.lower]),
    st.sampled_from(["\n", "\r\n", " \n\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_abaqus_instances_lie_in_their_places_with_their_sets(tmp_path_factory, case, end, code):
    text = case(ASSEMBLY).replace("\n", end).encode(code)
    mesh = read(tmp_path_factory.getbasetemp() / "a.inp", text)
    found = {name.lower(): size for name, size in by_name(mesh).items()}
    expected = {"whole": 5, "upper": 2.5, "turned.upper": 1.5, "hot": 0.5, "floor": 5}
    expected |= {"steel-a": 2, "steel-b": 3, "right": 1, "left.floor": 1}
    assert {name: found[name] for name in expected} == pytest.approx(expected)
    turned = mesh.points[mesh.cells[mesh.cell_groups[mesh.names.cells[case("turned")]]]]
    assert [*turned.min(axis=(0, 1)), *turned.max(axis=(0, 1))] == pytest.approx([4, 0, 5, 3])


def test_abaqus_includes_and_tetrahedra(tmp_path):
    (tmp_path / "nodes.inp").write_text("1,0,0,0\n2,1,0,0\n3,0,1,0\n4,0,0,1\n5,1,1,1\n")
    text = "*NODE, INPUT=nodes.inp\n*ELEMENT, TYPE=DC3D4, ELSET=a\n1,1,2,3,4\n"
    text += "*ELEMENT, TYPE=C3D4T, ELSET=b\n2,2,3,\n4,5\n*SURFACE, NAME=s\na, S1\n"
    found = by_name(read(tmp_path / "a.inp", text))
    assert found == pytest.approx({"whole": 1 / 2, "a": 1 / 6, "b": 1 / 3, "s": 1 / 2})


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("type=CPS3\n1, 1, 2, 3", "type=CPS4R\n1, 1, 2, 3, 4", "other cell types|quadrilateral"),
        ("type=CPS3\n", "type=U1\n", "type U1"),
        ("part=B", "part=C", "'C', which is no part"),
        ("*End Instance\n*Elset, elset=hot, instance=right\n1,\n*End Assembly\n", "", "truncated"),
        ("instance=right\n1,", "instance=right\n77,", "the element 77"),
        ("8., 0., 0.", ".5, .5, 0.", "overlap"),
        ("*Heading", "*Ngen\n1, 9", "computes nodes"),
        ("*Heading", "*Include, input=a.inp", "includes itself"),
        ("*Heading", "*Include, input=lost.inp", "lost.inp"),
        ("4, 0., 1.", "4, zero, 1.", r"\*NODE has a line"),
    ],
)
def test_abaqus_files_that_are_refused(tmp_path, old, new, cause):
    with pytest.raises(stc.InputError, match=cause):
        read(tmp_path / "a.inp", ASSEMBLY.replace(old, new))


NETGEN = """mesh3d\ndimension\n2\ngeomtype\n0\n\nfacedescriptors\n2\n1 0 0 1 1\n2 0 0 2 2
# surfnr bcnr domin domout np p1 p2 p3
surfaceelements\n2\n2 1 0 0 3 1 2 3\n3 2 0 0 3 1 3 4\nvolumeelements\n0
edgesegmentsgi2\n2\n3 0 1 2 -1 -1 1 0 1 0 1 1\n4 0 2 3 -1 -1 1 0 2 0 2 1
points\n4\n0 0 0\n2 0 0\n2 1 0\n0 1 0
materials\n2\n1 soft iron\n2 air\nbcnames\n4\n1 default\n2 default\n3 floor\n4 right\nendmesh\n"""


def test_netgen(tmp_path):
    expected = {"whole": 2, "soft iron": 1, "air": 1, "floor": 2, "right": 1}
    assert by_name(read(tmp_path / "a.vol", NETGEN)) == expected
    assert by_name(read(tmp_path / "a.vol.gz", gzip.compress(NETGEN.encode()))) == expected
    for text, cause in (
        (NETGEN[: NETGEN.index("0 1 0\nmat")], "truncated"),
        (NETGEN.replace("3 1 3 4", "4 1 2 3 4"), "other cell types"),
        (NETGEN.replace("endmesh", "identifications\n1\n1 2 1\nendmesh"), "periodic"),
    ):
        with pytest.raises(stc.InputError, match=cause):
            read(tmp_path / "a.vol", text)


@pytest.mark.parametrize("version", ["2", "2.000000", "2.1", "2.200000"])
def test_gmshs_spellings_views_and_shared_names(tmp_path, version):
    path = by_hand(tmp_path / "a.msh", others=[(1, 1, 1, 2), (1, 2, 2, 3)])
    head = f"$MeshFormat\n{version} 0 8\n$EndMeshFormat\n"
    names = '$PhysicalNames\n2\n1 1 "cold"\n1 2 "cold"\n$EndPhysicalNames\n'
    view = '$NodeData\n1\n"T"\n1\n0\n3\n0\n1\n1\n1 1\n$EndNodeData\n'
    body = path.read_text().partition("$EndMeshFormat\n")[2]
    mesh = read(path, head + names + body + head + view)
    assert by_name(mesh) == {"whole": 2, "cold": 3} and (sizes(mesh)[1], sizes(mesh)[2]) == (2, 1)


def test_a_flat_mesh_off_the_plane(tmp_path):
    with pytest.warns(UserWarning, match="lies at z = 5, which is left out"):
        assert sizes(read(by_hand(tmp_path / "a.msh", SQUARE + np.array([0, 0, 5]))))["whole"] == 2
    with pytest.raises(stc.InputError, match="flat, but not parallel to the x-y plane"):
        read(by_hand(tmp_path / "a.msh", SQUARE[:, [0, 1, 1]]))


@pytest.mark.parametrize("suffix", ["vtk", "vtu", "xdmf", "mesh", "meshb", "med"])
def test_several_blocks_keep_their_markers(tmp_path, suffix):
    blocks = [("triangle", [[0, 1, 2], [0, 2, 3]]), ("line", [[0, 1], [1, 2]])]
    markers = {"cell_tags" if suffix == "med" else "markers": [np.array([7, 8]), np.array([1, 2])]}
    meshio.write(path := tmp_path / f"a.{suffix}", meshio.Mesh(SQUARE, blocks, cell_data=markers))
    assert sizes(read(path)) == {"whole": 2, 1: 2, 2: 1, 7: 1, 8: 1}


def test_salomes_negative_markers(tmp_path):
    for name, block, tags in (
        ("cells", {"triangle": [[0, 1, 2], [0, 2, 3]]}, [-6, -7]),
        ("walls", {"line": [[0, 1], [1, 2]]}, [-8, -9]),
    ):
        meshio.write_points_cells(tmp_path / f"{name}.xdmf", SQUARE, block, cell_data={"f": [tags]})
    with pytest.warns(UserWarning, match="negative.*read without their signs"):
        mesh = read(tmp_path / "cells.xdmf", facets=tmp_path / "walls.xdmf")
    assert sizes(mesh) == {"whole": 2, 6: 1, 7: 1, 8: 2, 9: 1}


@pytest.mark.ranks
def test_numbers_that_agree_in_single_precision_agree(folder):
    points = np.float32([[0, 0, 0], [1, 0, 0], [1, 0.7, 0], [0, 0.7, 0], [0.5, 0.3, 0]])
    cells = {"triangle": [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]]}
    once(lambda: meshio.write_points_cells(folder / "a.vtu", points, cells))
    problem = rod(control=stc.Actuators([1], steps=[0, 0.3, 0.7]))
    found = solve(problem, stc.read_mesh(folder / "a.vtu"), refinements=2)
    assert len(found.at_time(0.7).cells) == 4
    with pytest.raises(stc.InputError, match="outside the times"):
        found.at_time(0.70001)

    far, axis = stc.box_mesh(4, (0.3,)), np.linspace(100.3, 100.6, 9, dtype="f4")
    far.coordinates.dat.data[:, 0] += 100.3
    measured, exact = (solve(rod(target=k), far) for k in (stc.Sampled(np.ones(9), [axis]), 1))
    assert measured.objective == pytest.approx(exact.objective)
    cylinder = stc.cylinder_mesh(fd.UnitIntervalMesh(3), 0.7, np.linspace(0, 0.7, 4, dtype="f4"))
    assert fd.assemble(1 * fd.dx(domain=cylinder)) == pytest.approx(0.7, rel=1e-14)
