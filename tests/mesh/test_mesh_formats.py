"""Files as other programs write them, and files that are not the domain that their user meant."""

import base64
import zlib
from contextlib import nullcontext

import firedrake as fd
import h5py
import meshio
import numpy as np
import pytest
from cases import rod, solve
from conftest import ROOT
from hypothesis import given
from hypothesis import strategies as st
from jitter import jitter
from mesh_files import FORMATS, SQUARE, by_gmsh, by_hand, sizes

import stcontrol as stc
from stcontrol.mesh.arrays.simplices import Simplices
from stcontrol.mesh.files.read import read_simplices
from stcontrol.mesh.files.soundness import check_cells
from stcontrol.mesh.parallel.gather import gather

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
every_format = pytest.mark.parametrize(("version", "binary"), FORMATS)
DATA = ROOT / "tests" / "data" / "firedrake"
HALVES, ENDS = np.array([[0, 1, 2], [0, 2, 3]]), np.array([[0, 3], [1, 2]])


def read(path, **options):
    return read_simplices(path, fd.COMM_SELF, has_time=True, **options)


def box(n, d, is_bent=True):
    mesh = stc.box_mesh(n, (1,) * d, comm=fd.COMM_SELF)
    return gather(jitter(mesh, n) if is_bent else mesh)


def bodies(*parts):
    starts = np.cumsum([0, *(len(points) for points, _ in parts)])
    cells = [cells + start for (_, cells), start in zip(parts, starts, strict=False)]
    return Simplices(np.concatenate([points for points, _ in parts]), np.concatenate(cells))


def verdict(mesh):
    remarks = []
    try:
        check_cells(mesh, remarks.append)
    except stc.InputError as error:
        remarks.append(str(error))
    assert all("near (" in remark and "BooleanFragments" in remark for remark in remarks)
    return " ".join("overlap" if "that overlap" in k else "touch" for k in remarks) or "apart"


@pytest.mark.parametrize("d", [1, 2])
def test_two_boxes_overlap_touch_or_lie_apart(d):
    first, second = box(3, d), box(2, d)

    @given(st.lists(st.integers(-4, 9), min_size=d + 1, max_size=d + 1), st.integers(0, 2**32))
    def check(steps, seed):
        """The second has the side 3/8. Any affine map of both keeps the verdict."""
        corner, random = np.array(steps) / 8, np.random.default_rng(seed)
        gap = np.maximum(corner - 1, -corner - 3 / 8).max()
        mesh = bodies((first.points, first.cells), (corner + 3 / 8 * second.points, second.cells))
        turn = np.linalg.qr(random.normal(size=(d + 1, d + 1)))[0]
        mesh.points[:] = mesh.points @ turn * 10 ** random.uniform(-3, 3, d + 1)
        found = verdict(mesh)
        assert found == {-1: "overlap", 0: "touch", 1: "apart"}[np.sign(gap)] or (
            gap < 0
            and found == "touch"  # Shared corners are refused before overlap is sought.
            and len(np.unique(mesh.points.round(9), axis=0)) < len(mesh.points)
        )

    check()


@pytest.mark.parametrize("d", [1, 2])
def test_contacts_that_are_small_or_hidden(d):
    plain, one = box(4, d), box(1, d)

    def beside(scale, shift):
        return verdict(bodies((plain.points, plain.cells), (one.points * scale + shift, one.cells)))

    along = np.eye(d + 1)[0]
    assert beside(1, 0.999) == "overlap"  # By a corner alone.
    assert beside(0.001, 0.4) == "overlap"  # Within one cell.
    assert beside(0.001 + 9 * along, 0.4 - 4 * along) == "overlap"  # A needle through it.
    assert beside(0.5, 0.2 + (0.8 + 1e-8) * along) == "touch"
    assert beside(0.5, 0.2 + 0.801 * along) == "apart"
    centres = plain.points[plain.cells].mean(axis=1)
    hollow = plain.cells[np.abs(centres - 0.5).max(axis=1) > 0.25]
    assert verdict(bodies((plain.points, hollow), (0.45 + one.points / 10, one.cells))) == "apart"


def test_one_body_that_meets_itself():
    def ring(turns):
        strip = gather(stc.box_mesh((40, 1), (1,), comm=fd.COMM_SELF))
        angle, radius = 2 * np.pi * turns * strip.points[:, 0], 2 + strip.points[:, 1]
        return Simplices(np.transpose(radius * [np.cos(angle), np.sin(angle)]), strip.cells)

    assert (verdict(ring(0.99)), verdict(ring(1.013))) == ("apart", "overlap")
    points = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.5]])
    assert verdict(Simplices(points, np.array([[0, 1, 2], [0, 3, 4], [2, 3, 4]]))) == "touch"


def test_intervals_that_overlap(tmp_path):
    points, lines = [[x, 0, 0] for x in (0, 2, 1, 3)], [(1, 0, 1, 2), (1, 0, 3, 4)]
    with pytest.raises(stc.InputError, match=r"bodies that overlap, near \(2\)"):
        stc.cylinder_mesh(by_hand(tmp_path / "a.msh", points, [], others=lines), 1, 2)


@every_format
def test_gmsh_files_of_other_kinds(tmp_path, version, binary):
    def written(**options):
        return by_gmsh(tmp_path / "a.msh", version, binary, **options)

    def periodic(mesh):
        mesh.setPeriodic(1, [3], [1], [1, 0, 0, 0, 0, 1, 0, 1, 0, 0, 1, 0, 0, 0, 0, 1])
        mesh.clear()
        mesh.generate(2)

    expected = sizes(read(written()))
    assert sizes(read(written(SaveParametric=1))) == pytest.approx(expected)
    assert sizes(read(written(mesh=lambda m: m.partition(3))))["whole"] == pytest.approx(2)
    for order in (3, 6):
        for is_incomplete in (0, 1):
            with pytest.warns(UserWarning, match="corners"):
                mesh = read(written(order=order, SecondOrderIncomplete=is_incomplete))
            assert sizes(mesh) == pytest.approx(expected)
    with pytest.raises(stc.InputError, match=r"periodic sides.*firedrake\.Mesh"):
        read(written(d=1, mesh=periodic, groups=None))
    written(mesh=lambda m: m.partition(2), PartitionSplitMeshFiles=1)
    for piece in ("a_1.msh", "a_2.msh"):
        with pytest.raises(stc.InputError, match="one piece of a partitioned mesh"):
            read(tmp_path / piece)


@pytest.mark.parametrize("name", ["continuous", "discontinuous"])
def test_firedrakes_own_vtu(name):
    """Its VTKFile wrote a P2 and a DG0 Function on two ranks, on a jittered box."""
    for path in (DATA / f"{name}.pvd", DATA / name / f"{name}_0.pvtu"):
        with pytest.warns(UserWarning, match="corners") if name == "continuous" else nullcontext():
            mesh = read(path)
        assert (len(mesh.points), sizes(mesh)) == (27, pytest.approx({"whole": 4}))
    with pytest.raises(stc.InputError, match=rf"one of 2 pieces.*{name}_0\.pvtu"):
        read(DATA / name / f"{name}_0_1.vtu")


@pytest.mark.parametrize("encoding", ["ascii", "binary", "raw", "base64"])
@pytest.mark.parametrize(("order", "is_packed"), [("<", False), (">", True)])
def test_a_vtu_in_two_pieces(tmp_path, encoding, order, is_packed):
    appended = bytearray()

    def array(name, values, kind, more=""):
        data = np.array(values, dtype=order + np.dtype(kind.lower()).str[1:]).tobytes()
        parts = [np.array([len(data)], dtype=f"{order}u4").tobytes(), data]
        if is_packed:
            packed = zlib.compress(data)
            parts = [np.array([1, len(data), 0, len(packed)], f"{order}u4").tobytes(), packed]
        data = b"".join(parts if encoding == "raw" else map(base64.b64encode, parts))
        opening = f'<DataArray type="{kind}" Name="{name}" {more}'
        if encoding in ("raw", "base64"):
            appended.extend(data)
            return f'{opening} format="appended" offset="{len(appended) - len(data)}"/>'
        text = " ".join(map(str, np.ravel(values))) if encoding == "ascii" else data.decode()
        return f'{opening} format="{encoding}">{text}<InformationKey/></DataArray>'

    def piece(k):
        points = array(
            "Points", SQUARE + np.array([2 * k, 0, 0]), "Float32", 'NumberOfComponents="3"'
        )
        cells = array("connectivity", HALVES, "Int64") + array("offsets", [3, 6], "Int32")
        return (
            f'<Piece NumberOfPoints="4" NumberOfCells="2"><Points>{points}</Points>'
            f"<Cells>{cells}{array('types', [5, 5], 'UInt8')}</Cells>"
            f"<CellData>{array('MaterialIDs', [k, k], 'Int32')}</CellData></Piece>"
        )

    options = f'byte_order="{"Big" if order == ">" else "Little"}Endian"'
    options += ' compressor="vtkZLibDataCompressor"' * is_packed
    text = f'<VTKFile type="UnstructuredGrid" version="2.2" {options}><UnstructuredGrid>'
    data = f"{text}{piece(0)}{piece(1)}</UnstructuredGrid>".encode()
    if appended:
        data += (
            f'<AppendedData encoding="{encoding}">\n_'.encode() + appended + b"\n</AppendedData>"
        )
    (path := tmp_path / "a.vtu").write_bytes(data + b"</VTKFile>")
    assert len((mesh := read(path)).points) == 6 and sizes(mesh) == {"whole": 4, 0: 2, 1: 2}


def xdmf(path, *grids, in_hdf5=True):
    """A grid is (name, kind, cells, the XML of its geometry or its points, its markers)."""
    with h5py.File(path.with_suffix(".h5"), "w") as file:

        def item(array):
            array, name = np.asarray(array), f"/{len(file)}"
            file[name] = array
            text = f"{path.stem}.h5:{name}" if in_hdf5 else " ".join(map(str, array.ravel()))
            shape, form = " ".join(map(str, array.shape)), "HDF" if in_hdf5 else "XML"
            return f'<DataItem Dimensions="{shape}" Format="{form}">{text}</DataItem>'

        text = '<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>'
        for name, kind, cells, points, markers in grids:
            if not isinstance(points, str):
                points = f'<Geometry GeometryType="XY">{item(points)}</Geometry>'
            text += f'<Grid Name="{name}" GridType="Uniform">{points}'
            text += f'<Topology TopologyType="{kind}">{item(cells)}</Topology>'
            if markers is not None:
                text += f'<Attribute Name="{name}" Center="Cell">{item(np.c_[markers])}</Attribute>'
            text += "</Grid>"
    series = (
        "xpointer(/Xdmf/Domain/Grid[@GridType='Uniform'][1]/*[self::Topology or self::Geometry])"
    )
    text += '<Grid GridType="Collection" CollectionType="Temporal">'
    text += (
        2 * f'<Grid GridType="Uniform"><xi:include xpointer="{series}"/><Time Value="0"/></Grid>'
    )
    path.write_text(text + "</Grid></Domain></Xdmf>")
    return path


@pytest.mark.parametrize("in_hdf5", [True, False])
@pytest.mark.parametrize(
    "geometry",
    [
        '<xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>',  # DOLFINx
        "<xi:include xpointer=\"xpointer(/Xdmf/Domain/Grid[@Name='mesh']/Geometry)\"/>",
        '<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>',  # FEniCS
        SQUARE[:, :2],
    ],
    ids=range(4),
)
def test_markers_in_grids_of_their_own(tmp_path, geometry, in_hdf5):
    path = xdmf(
        tmp_path / "a.xdmf",
        ("mesh", "Triangle", HALVES, SQUARE[:, :2], None),
        ("walls", "PolyLine", ENDS, geometry, [1, 2]),
        ("parts", "Triangle", HALVES[1:, ::-1], geometry, [7]),
        in_hdf5=in_hdf5,
    )
    assert sizes(read(path)) == {"whole": 2, 1: 1, 2: 1, 7: 1}


def test_wall_markers_in_a_second_file(tmp_path):
    cells = xdmf(tmp_path / "a.xdmf", ("mesh", "Triangle", HALVES, SQUARE[:, :2] / 3, None))
    # FEniCS lists every facet. The file has its own order of the points, in single precision.
    lines, points = 3 - np.array([*ENDS, [0, 2], [0, 1], [2, 3]]), np.float32(SQUARE[::-1, :2] / 3)
    for rest, expected in ((0, {0: 5 / 3}), (2**64 - 1, {})):
        markers = np.array([1, *4 * [rest]], dtype=np.uint64)
        walls = xdmf(tmp_path / "b.xdmf", ("f", "PolyLine", lines, points, markers))
        found = sizes(read(cells, facets=walls))
        assert found == pytest.approx({"whole": 2 / 9, 1: 1 / 3} | expected)
    meshio.write_points_cells(walls, SQUARE / 3, {"line": ENDS}, cell_data={"boundaries": [[0, 2]]})
    mesh = stc.read_mesh(cells, facets=walls)
    apart = solve(rod(boundary={0: stc.Dirichlet(1), 2: stc.Dirichlet(1)}), mesh).objective
    assert apart == pytest.approx(solve(rod(boundary=stc.Dirichlet(1)), mesh).objective)
    cylinder = gather(stc.cylinder_mesh(cells, 3, 2, facets=walls))
    assert sizes(cylinder) == pytest.approx({"whole": 2 / 3, 0: 1, 2: 1})
    meshio.write_points_cells(walls, SQUARE + 5, {"line": ENDS}, cell_data={"markers": [[1, 2]]})
    for call, cause in (
        (lambda: stc.read_mesh(cells, facets=walls), r"b\.xdmf: none of its facets"),
        (lambda: stc.read_mesh(cells, facets=cells), "no lines with markers"),
        (lambda: stc.read_mesh(walls), "goes in facets="),
        (lambda: stc.cylinder_mesh(fd.UnitIntervalMesh(2), 1, 1, facets=walls), "facets: "),
    ):
        with pytest.raises(stc.InputError, match=cause):
            call()


def test_a_marker_on_inner_facets_takes_no_wall_condition(tmp_path):
    path = by_hand(tmp_path / "a.msh", others=[(1, 9, 1, 4), (1, 9, 1, 3), (1, 2, 2, 3)])
    for condition in (stc.Dirichlet(1), stc.Neumann(1)):
        with pytest.raises(stc.InputError, match="marker 9 lies on inner facets"):
            solve(rod(boundary={9: condition, 2: stc.Dirichlet()}), stc.read_mesh(path))


def test_marker_zero_is_a_region_and_is_saved(tmp_path):
    path, data = tmp_path / "a.vtu", {"MaterialIDs": [[0, 1]]}
    meshio.write_points_cells(path, SQUARE, {"triangle": HALVES}, cell_data=data)
    first = solve(rod(control_region=0, boundary=stc.Neumann()), stc.read_mesh(path), refinements=2)
    first.save(tmp_path / "a.h5")
    mesh = stc.load(tmp_path / "a.h5").state.function_space().mesh()
    assert 0 < first.support <= 0.5 and sizes(gather(mesh)) == pytest.approx(
        {"whole": 2, 0: 1, 1: 1}
    )


LISTED = ["msh", "vtk", "vtu", "xdmf", "xml", "mesh", "meshb", "inp", "med", "vol", "vol.gz"]
BOTH = " ".join(LISTED[1:]) + " bdf avs mdpa h5m hmf post dato.gz dat"
SUFFIXES = {1: f"{BOTH} obj off ply stl wkt", 2: f"{BOTH} ele f3grid lb8.ugrid cgns"}


@pytest.mark.parametrize(
    ("d", "suffix", "options"),
    [(d, suffix, {}) for d in SUFFIXES for suffix in SUFFIXES[d].split()]
    + [(2, "msh", {"file_format": name}) for name in ("ansys", "gmsh22", "gmsh")],
)
def test_every_format_of_meshio(tmp_path, d, suffix, options):
    mesh, path = box(2, d, is_bent=False), tmp_path / f"a.{suffix}"
    points = np.pad(mesh.points, [(0, 0), (0, 2 - d)])
    meshio.write(path, meshio.Mesh(points, {("triangle", "tetra")[d - 1]: mesh.cells}), **options)
    is_listed = suffix in LISTED and options.get("file_format") != "ansys"
    with nullcontext() if is_listed else pytest.warns(UserWarning, match="is read by meshio"):
        assert sizes(read(path))["whole"] == pytest.approx(1)
    data = path.read_bytes()
    for length in range(1, len(data), 1 + len(data) // 40):  # No reader may wait for the rest.
        path.write_bytes(data[:length])
        try:
            read(path)
        except (stc.InputError, UserWarning) as error:
            assert str(error).startswith(str(path))


def test_su2(tmp_path):
    """meshio cannot write this format."""
    text = "NDIME= 2\nNELEM= 2\n5 0 1 2\n5 0 2 3\nNPOIN= 4\n0 0\n2 0\n2 1\n0 1\n"
    (path := tmp_path / "a.su2").write_text(
        text + "NMARK= 1\nMARKER_TAG= 4\nMARKER_ELEMS= 1\n3 0 3\n"
    )
    with pytest.warns(UserWarning, match="is read by meshio"):
        assert sizes(read(path)) == {"whole": 2, 0: 2, 4: 1}


@pytest.mark.parametrize("suffix", ["inp", "med"])
def test_named_sets_become_markers(tmp_path, suffix):
    mesh = meshio.Mesh(SQUARE, {"triangle": HALVES}, cell_sets={"a": [[0]], "b": [[0, 1]]})
    if suffix == "med":
        mesh.cell_data = {"cell_tags": [np.array([-1, -2])]}
        mesh.cell_tags = {-1: ["a", "b"], -2: ["b"]}
    meshio.write(path := tmp_path / f"a.{suffix}", mesh)
    found = read(path)
    assert (sizes(found), found.names.cells) == ({"whole": 2, 0: 1, 1: 2}, {"a": 0, "b": 1})


def test_dolfins_xml_with_its_files_of_markers(tmp_path):
    meshio.write_points_cells(tmp_path / "a.xml", SQUARE[:, :2], {"triangle": HALVES})
    for name, dimension, markers in (("physical", 2, [3, 4]), ("facet", 1, 5 * [1])):
        entities = "".join(f'<entity index="{i}" value="{m}"/>' for i, m in enumerate(markers))
        (tmp_path / f"a_{name}_region.xml").write_text(
            f'<dolfin><mesh_function type="uint" dim="{dimension}">{entities}'
            "</mesh_function></dolfin>"
        )
    with pytest.warns(UserWarning, match=r"a_facet_region\.xml is left out"):
        assert sizes(read(tmp_path / "a.xml")) == {"whole": 2, 3: 1, 4: 1}
