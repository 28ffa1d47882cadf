import re

import firedrake as fd
import meshio
import numpy as np
import pytest
from cases import check_plex, rod, solve
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_files import FORMATS, SQUARE, by_gmsh, by_hand, sizes

import stcontrol as stc
from stcontrol.mesh.files.read import read_simplices

ALL = {"whole": 2, 1: 1, 2: 1, 3: 2, 4: 1, 7: 1, 8: 1, 9: 2}
NAMES = {"left wall": 1, "$right & co": 2, "ends": 3}
TETRAHEDRON = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]
every_format = pytest.mark.parametrize(("version", "binary"), FORMATS)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def read(path):
    return read_simplices(path, fd.COMM_WORLD, has_time=True)


def refused(path, cause):
    with pytest.raises(stc.InputError, match=f"^{re.escape(str(path))}: .*{cause}"):
        stc.read_mesh(path)


@every_format
@pytest.mark.parametrize("d", [1, 2])
def test_gmshs_own_files(tmp_path, version, binary, d):
    def written(**options):
        return read(by_gmsh(tmp_path / "a.msh", version, binary, d=d, **options))

    mesh = written()
    assert sizes(mesh) == pytest.approx(ALL) and mesh.points.shape[1] == d + 1
    assert (mesh.names.facets, mesh.names.cells) == (NAMES, {"Ω": 9, "west": 7})
    assert sizes(written(groups=None)) == pytest.approx({"whole": 2})
    assert sizes(written(groups="some")) == pytest.approx({"whole": 2, 1: 1, 9: 2})
    # With SaveAll, Gmsh writes no groups to version 2.2.
    expected = {"whole": 2} | ({1: 1} if version > 4 else {})
    assert sizes(written(groups="wall", SaveAll=1)) == pytest.approx(expected)
    assert sizes(written(FirstNodeTag=10**6, FirstElementTag=500)) == pytest.approx(ALL)
    with pytest.warns(UserWarning, match=r"a\.msh: .*second.*order.*corners"):
        assert np.array_equal(
            np.sort(written(order=2).points, axis=0), np.sort(mesh.points, axis=0)
        )
    if version > 4:
        assert sizes(written(SaveParametric=1)) == pytest.approx(ALL)
        assert sizes(written(mesh=lambda m: m.partition(3))) == pytest.approx(ALL)


def test_gmshs_format_4_0(tmp_path):
    mesh = read(by_gmsh(tmp_path / "a.msh", 4.0))
    assert sizes(mesh) == pytest.approx(ALL) and mesh.names.facets == NAMES


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace("\n", " \t\n\n").encode("utf-8-sig"),
        lambda text: text.rstrip().encode("utf-16"),
        lambda text: f"$Comments\n$Nodes\n$EndComments\n{text}$Notes\n1\n$EndNotes\n".encode(),
    ],
)
def test_text_files_as_editors_save_them(tmp_path, version, saved):
    path = tmp_path / "my plate, $final.MSH"
    path.write_bytes(saved(by_gmsh(tmp_path / "a.msh", version).read_text(encoding="utf-8")))
    mesh = read(path)
    assert sizes(mesh) == pytest.approx(ALL) and mesh.names.facets == NAMES


def test_unused_vertices_gaps_both_orientations_points_and_lines(tmp_path):
    points, tags = [*SQUARE, [np.nan, 9, 9]], [70, 3, 10**12, 5, 4]
    cells, others = [(70, 3, 10**12), (70, 5, 10**12)], [(15, 6, 4), (1, 2, 5, 70), (1, 0, 70, 3)]
    mesh = read(by_hand(tmp_path / "a.msh", points, cells, tags, others))
    assert mesh.points.shape == (4, 2) and sizes(mesh) == pytest.approx({"whole": 2, 2: 1})
    with pytest.warns(UserWarning, match=r"2 facets of the groups \[5\] lie on no cell"):
        stray = read(by_hand(tmp_path / "a.msh", points, cells, tags, [(1, 5, 3, 5), (1, 5, 4, 3)]))
    assert sizes(stray) == pytest.approx({"whole": 2})


@pytest.mark.parametrize(
    ("name", "array", "options"),
    [
        ("a.vtu", "gmsh:physical", {}),
        ("a b.VTU", "part", {"binary": False}),
        ("a b.xdmf", "name_to_read", {}),
        ("a.XDMF", "part", {"data_format": "XML"}),
    ],
)
@pytest.mark.parametrize("d", [1, 2])
def test_vtu_and_xdmf(tmp_path, name, array, options, d):
    source = meshio.read(by_gmsh(tmp_path / "a.msh", 2.2, d=d), file_format="gmsh")
    markers = source.cell_data["gmsh:physical"]
    data = {array: markers, "heat": [block / 7 for block in markers]}
    assert "vertex" in source.cells_dict
    meshio.write_points_cells(tmp_path / name, source.points, source.cells, None, data, **options)
    assert sizes(read(tmp_path / name)) == pytest.approx(ALL)


@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize("name", ["a.vtu", "a.xdmf"])
def test_second_order_cells_of_several_kinds(tmp_path, name, d):
    source = meshio.read(by_gmsh(tmp_path / "a.msh", 2.2, d=d, order=2), file_format="gmsh")
    meshio.write_points_cells(tmp_path / name, source.points, source.cells, None, source.cell_data)
    with pytest.warns(UserWarning, match="second.*order.*corners"):
        assert sizes(read(tmp_path / name)) == pytest.approx(ALL)


def test_markers_that_are_ambiguous_are_not_guessed(tmp_path):
    data = {"a": [[1, 2]], "b": [[3, 4]]}
    meshio.write_points_cells(
        tmp_path / "a.vtu", SQUARE, {"triangle": [[0, 1, 2], [0, 2, 3]]}, cell_data=data
    )
    with pytest.warns(UserWarning, match=r"\['a', 'b'\] could be the markers"):
        assert sizes(read(tmp_path / "a.vtu")) == pytest.approx({"whole": 2})


@pytest.mark.parametrize("d", [1, 2])
def test_the_firedrake_mesh_has_the_markers(tmp_path, d):
    mesh = stc.read_mesh(str(by_gmsh(tmp_path / "a.msh", d=d)))
    check_plex(mesh)
    names = stc.marker_names(mesh)
    measures = [fd.ds(names.facets["ends"]), fd.dS(4), fd.dx(names.cells["west"]), fd.dx(9)]
    x = fd.SpatialCoordinate(mesh)[0]
    assert [fd.assemble(x * measure) for measure in measures] == pytest.approx([2, 1, 0.5, 2])


def test_walls_by_name_or_number(tmp_path):
    mesh = stc.read_mesh(by_gmsh(tmp_path / "a.msh", d=1))
    hot, open_ = stc.Dirichlet(1), stc.Neumann()

    def objective(boundary):
        return solve(rod(boundary=boundary), mesh, refinements=1).objective

    by_name = objective({"left wall": hot, "$right & co": open_})
    assert by_name == objective({1: hot, 2: open_}) != pytest.approx(objective({"ends": hot}))
    for boundary, cause in (
        ({"top": hot}, r"no wall marker named 'top'.*\[1 \('left wall'\), 2"),
        ({"ends": hot, 3: hot}, r"3 \('ends'\) has two conditions"),
        ({"ends": hot, 1: open_}, r"\[1 \('left wall'\), 3 \('ends'\)\] share facets"),
        ({1: hot}, r"\[2 \('\$right & co'\).*have no condition"),
    ):
        with pytest.raises(stc.InputError, match=cause):
            objective(boundary)


def test_files_that_cannot_be_read(tmp_path):
    refused(tmp_path / "missing.msh", "No such file")
    refused(tmp_path, "folder")
    for name in ("a.msh", "a.vtu", "a.xdmf"):
        (tmp_path / name).touch()
        refused(tmp_path / name, "empty")
        (tmp_path / name).write_text("<html>")
        refused(tmp_path / name, "(no Gmsh mesh|is no XML)")
    refused(by_hand(tmp_path / "a.step"), "suffix '.step'")
    refused(by_hand(tmp_path / "a.off"), "meshio cannot read it.*suffix '.off'")
    with pytest.raises(stc.InputError, match="path=3"):
        stc.read_mesh(3)


def test_vtu_and_xdmf_that_are_damaged(tmp_path):
    cells = {"triangle": [[0, 1, 2], [0, 2, 3]]}
    meshio.write_points_cells(path := tmp_path / "a.vtu", SQUARE, cells, binary=False)
    text = path.read_text()
    for damaged, cause in (
        (text[: len(text) // 2], "truncated"),
        (text.replace('NumberOfPoints="4"', f'NumberOfPoints="{10**12}"'), "count in its header"),
        (text.replace("5\n5\n", "5\n6\n"), "other cell types"),
        (text.replace("2\n3\n", "2\n4\n"), "vertex that the file does not list"),
    ):
        path.write_text(damaged)
        refused(path, cause)
    meshio.write_points_cells(path, SQUARE, {"quad": [[0, 1, 2, 3]]})
    refused(path, "quad cells")
    meshio.write_points_cells(tmp_path / "a.xdmf", SQUARE, cells | {"quad": [[0, 1, 2, 3]]})
    refused(tmp_path / "a.xdmf", "other cell types")
    meshio.write_points_cells(tmp_path / "a.xdmf", SQUARE, cells)
    (tmp_path / "a.h5").unlink()
    refused(tmp_path / "a.xdmf", r"a\.h5")


@every_format
def test_truncated_files_and_counts_that_are_too_large(tmp_path, version, binary):
    path = by_gmsh(tmp_path / "a.msh", version, binary)
    data = path.read_bytes()
    for length in range(12, len(data) - 2, len(data) // 150):
        path.write_bytes(data[:length])
        refused(path, "truncated")
    for section in (b"$Nodes\n", b"$Elements\n"):
        at = data.index(section) + len(section)
        count = (10**15).to_bytes(8, "little") if binary and version > 4 else b"1" + 12 * b"0"
        path.write_bytes(data[:at] + count + data[at + (8 if binary and version > 4 else 0) :])
        refused(path, "count in its header that the file cannot hold")


@every_format
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
def test_a_damaged_file_is_read_or_refused(tmp_path, version, binary):
    path = by_gmsh(tmp_path / "a.msh", version, binary, d=1)
    data = path.read_bytes()

    @settings(max_examples=150)
    @given(st.integers(0, len(data)), st.integers(0, 3), st.sampled_from(b"09-. \n$\0\x7f\xff"))
    def check(at, removed, byte):
        path.write_bytes(data[:at] + bytes([byte]) + data[at + removed :])
        try:
            assert sizes(read(path))["whole"] > 0
        except stc.InputError as error:
            assert str(error).startswith(str(path))

    check()


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        ({"points": TETRAHEDRON, "cells": [(1, 2, 3), (1, 2, 4)]}, "surface with no volume cells"),
        ({"others": [(3, 0, 1, 2, 3, 4)]}, "quadrilateral cells"),
        ({"others": [(99, 0, 1)]}, "type 99 cells"),
        ({"cells": [(1, 2, 3, 4)]}, "zero volume"),
        ({"cells": [(1, 2, 3), (1, 3, 3)]}, "zero volume"),
        ({"points": SQUARE * [1, np.nan, 1]}, "NaN"),
        ({"cells": [(1, 2, 3), (1, 3, 5)]}, "vertex that the file does not list"),
        ({"tags": [1, 2, 3, 3]}, "vertex 3 twice"),
        ({"cells": [(1, 2, 3), (1, 2, 4)]}, "overlap"),
        ({"cells": []}, "no cells"),
        ({"cells": [], "others": [(1, 0, 1, 2)]}, "lines and no triangles"),
        ({"cells": [(1, 2, 3)]}, "no flat face at its last time, t = 1"),
        ({"cells": [(1, 3, 4)]}, "no flat face at its first time, t = 0"),
        ({"points": [*SQUARE, *SQUARE], "cells": [(1, 2, 3), (5, 7, 8)]}, "unmerged duplicate"),
    ],
)
def test_meshes_that_are_bad(tmp_path, contents, cause):
    refused(by_hand(tmp_path / "a.msh", **contents), cause)


@every_format
def test_the_usual_mistakes_in_gmsh(tmp_path, version, binary):
    path = tmp_path / "a.msh"
    refused(
        by_gmsh(path, version, binary, groups="wall"),
        "(surface with no volume|wall of a body).*physical",
    )
    refused(by_gmsh(path, version, binary, groups="unmerged"), "duplicate vertices that split")
    refused(by_gmsh(path, version, binary, d=1, RecombineAll=1), "quadrilateral")


def test_many_vertices_at_zero_after_a_kernel_has_run(tmp_path):
    assert fd.assemble(1 * fd.dx(stc.box_mesh(1, (1,)))) == pytest.approx(1)
    assert sizes(
        read(by_gmsh(tmp_path / "a.msh", MeshSizeMin=0, MeshSizeMax=0.2))
    ) == pytest.approx(ALL)


def test_a_slit_is_read_with_a_warning(tmp_path):
    points, cells = [*SQUARE, SQUARE[0]], [(1, 2, 3), (5, 3, 4)]
    with pytest.warns(UserWarning, match=r"duplicate vertices, one near \(0, 0\)"):
        assert len(read(by_hand(tmp_path / "a.msh", points, cells)).points) == 5
