"""Exodus, Salome, Nastran and legacy VTK, and what lies beside the cells in a file of Abaqus."""

import firedrake as fd
import h5py
import numpy as np
import pytest
import scipy.io
from mesh_files import sizes

import stcontrol as stc
from stcontrol.mesh.files.markup import decoded
from stcontrol.mesh.files.read import read_simplices

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
POINTS = np.array([[0, 0, 0], [1, 0, 0], [0, 2, 0], [0, 0, 3], [1, 2, 3.0]])
NODES = "*Node\n" + "".join(f"{i},{x},{y},{z}\n" for i, (x, y, z) in enumerate(POINTS, 1))
SOLID = NODES + "*Element, type=C3D4, elset=A\n1,1,2,3,4\n"


def read(path, text=None, **options):
    if text is not None:
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_simplices(path, fd.COMM_SELF, has_time=False, **options)


def exodus(path, points, blocks, side_sets, is_hdf5=False):
    """Each block is a number, a name, a type and nodes. Each set has elements and their sides."""

    def letters(names):
        return np.array([list(k.encode().ljust(33, b"\0")) for k in names], "u1").view("S1")

    arrays = {f"coord{axis}": own for axis, own in zip("xyz", np.transpose(points), strict=False)}
    for prefix, groups in ("eb", blocks), ("ss", side_sets):
        arrays[f"{prefix}_prop1"] = np.int32([k[0] for k in groups])
        arrays[f"{prefix}_names"] = letters(k[1] for k in groups)
    arrays |= {f"connect{i}": np.int32(k[3]) for i, k in enumerate(blocks, 1)}
    for i, (*_, elements, sides) in enumerate(side_sets, 1):
        arrays |= {f"elem_ss{i}": np.int32(elements), f"side_ss{i}": np.int32(sides)}
    with h5py.File(path, "w") if is_hdf5 else scipy.io.netcdf_file(path, "w", version=2) as file:
        for name, own in arrays.items():
            kind = blocks[int(name[7:]) - 1][2] if name.startswith("connect") else ""
            if is_hdf5:
                file.create_dataset(name, data=own).attrs["elem_type"] = np.bytes_(kind)
                continue
            for i, length in enumerate(own.shape):
                file.createDimension(f"{name}{i}", length)
            variable = file.createVariable(name, own.dtype, [f"{name}{i}" for i in range(own.ndim)])
            variable[:], variable.elem_type = own, kind
    return path


@pytest.mark.parametrize("is_hdf5", [False, True])
def test_exodus_keeps_its_blocks_and_side_sets(tmp_path, is_hdf5):
    blocks = [(20, "Stahl weiß", "TETRA4", [[1, 2, 3, 4]]), (10, "", "tetra", [[2, 3, 4, 5]])]
    sets = [(k, name, [1], [k]) for k, name in ((1, "y"), (3, "x"), (4, "z"))] + [
        (9, "top", [2], [2])
    ]
    mesh = read(exodus(tmp_path / "a.exo", POINTS, blocks, sets, is_hdf5))
    assert mesh.names.cells == {"Stahl weiß": 20}
    assert mesh.names.facets == {"y": 1, "x": 3, "z": 4, "top": 9}
    assert sizes(mesh) == pytest.approx({"whole": 3, 20: 1, 10: 2, 1: 1.5, 3: 3, 4: 1, 9: 3.5})


@pytest.mark.parametrize(
    ("kind", "sides"), [("TRI3", [1, 3]), ("TRI3", [3, 5]), ("TRISHELL3", [3, 5])]
)
def test_a_plane_of_exodus_numbers_its_sides_as_triangles_or_as_shells(tmp_path, kind, sides):
    sets = [(k, name, [1], [side]) for k, name, side in zip((2, 3), "ab", sides, strict=True)]
    mesh = read(exodus(tmp_path / "a.e", POINTS[:3], [(1, "plate", kind, [[1, 2, 3]])], sets))
    assert sizes(mesh) == pytest.approx({"whole": 1, 1: 1, 2: 1, 3: 2})


def test_bad_exodus_files(tmp_path):
    path = exodus(
        tmp_path / "a.e", POINTS, [(1, "", "PYRAMID5", [[1, 2, 3, 4, 5]])], [(1, "", [1], [1])]
    )
    with pytest.raises(stc.InputError, match="block 1 is of PYRAMID5"):
        read(path)
    with pytest.raises(stc.InputError, match="truncated"):
        read(path, path.read_bytes()[:200])
    with pytest.raises(stc.InputError, match="side set 4 has an element"):
        read(exodus(path, POINTS, [(1, "", "TETRA", [[1, 2, 3, 4]])], [(4, "", [2], [1])]))


def test_one_of_several_meshes_in_a_med_file(tmp_path):
    with h5py.File(path := tmp_path / "a.med", "w") as file:
        for name, scale in ("coarse", 1), ("fine", 2):
            tables = {"NOE/COO": scale * POINTS, "MAI/TE4/NOD": [[1, 2, 3, 4]]}
            tables |= {"MAI/QU4/NOD": [[1, 2, 5, 3]]} if scale > 1 else {}
            for key, rows in tables.items():
                own = file.create_dataset(f"ENS_MAA/{name}/{key}", data=np.ravel(rows, order="F"))
                own.attrs["NBR"] = len(rows)
    for options in {}, {"name": "other"}:
        with pytest.raises(stc.InputError, match=r"\['coarse', 'fine'\]. Choose one with name="):
            read(path, **options)
    assert sizes(read(path, name="coarse"))["whole"] == pytest.approx(1)
    with pytest.warns(UserWarning, match="shells are left out"):
        assert fd.assemble(1 * fd.dx(stc.cylinder_mesh(path, 1, 1, name="fine"))) == pytest.approx(
            8
        )
    with pytest.raises(stc.InputError, match=r"only a \.med file"):
        read(tmp_path / "a.inp", SOLID, name="A")


def test_shells_beside_tetrahedra_are_left_out(tmp_path):
    grids = "".join(f"GRID,{i},,{x},{y},{z}\n" for i, (x, y, z) in enumerate(POINTS, 1))
    nastran = f"BEGIN BULK\n{grids}CQUAD4,1,3,1,2,5,3\nCTETRA,2,7,1,2,3,4\nENDDATA\n"
    shell = "*Element, type=S4R, elset=skin\n2,1,2,5,3\n"
    for name, text, marker in ("a.bdf", nastran, 7), ("a.inp", SOLID + shell, 0):
        with pytest.warns(UserWarning) as said:
            assert sizes(read(tmp_path / name, text)) == pytest.approx({"whole": 1, marker: 1})
        assert "shells are left out" in str(said[-1].message)
    for cells in "", "*Element, type=S3\n1,1,2,3\n":
        with pytest.raises(stc.InputError, match="quadrilateral cells"):
            read(tmp_path / "b.inp", NODES + cells + shell)


def test_abaqus_keywords_are_refused_only_if_they_make_nodes_or_elements(tmp_path):
    for harmless in (
        "*Orientation, name=O, system=CYLINDRICAL\n0,0,0,0,0,1\n",
        "*System\n",
        "*Element, type=DCOUP3D, elset=B\n2,5\n",
    ):
        assert sizes(read(tmp_path / "a.inp", SOLID + harmless))["whole"] == pytest.approx(1)
    for making in (
        "*Elcopy, old set=A, new set=B, element shift=1, shift nodes=1\n",
        "*Ncopy, old set=A, change number=5, mirror\n",
        "*Import, library=other\n",
        "*Node, system=C\n6,1,0,0\n",
        "*System\n1,0,0\n",
    ):
        with pytest.raises(stc.InputError, match="computes nodes or elements"):
            read(tmp_path / "a.inp", SOLID + making)


@pytest.mark.parametrize(
    ("name", "kind"), [("int", "i4"), ("unsigned_char", "u1"), ("short", "i2")]
)
def test_the_types_in_a_binary_vtk_file(tmp_path, name, kind):
    def raw(values, kind):
        return np.array(values, f">{kind}").tobytes() + b"\n"

    parts = [
        b"# vtk DataFile Version 5.1\nx\nBINARY\nDATASET UNSTRUCTURED_GRID\nPOINTS 5 double\n",
        raw(POINTS, "f8") + b"CELLS 3 8\nOFFSETS vtktypeint64\n" + raw([0, 4, 8], "i8"),
        b"CONNECTIVITY vtktypeint64\n" + raw([0, 1, 2, 3, 1, 2, 3, 4], "i8"),
        b"CELL_TYPES 2\n" + raw([10, 10], "i4"),
        f"CELL_DATA 2\nSCALARS markers {name}\nLOOKUP_TABLE default\n".encode() + raw([5, 6], kind),
    ]
    assert sizes(read(tmp_path / "a.vtk", b"".join(parts))) == pytest.approx(
        {"whole": 3, 5: 1, 6: 2}
    )


@pytest.mark.parametrize("name", ["Körper", "ß", "é", "Ω", "钢", "стена", "μ 20°C", "a"])
def test_names_keep_their_letters(name):
    for text in name, f'1\n2 7 "{name}"\n', SOLID.replace("=A", f"={name}"):
        for encoding in "utf-8", "utf-8-sig", "utf-16", "cp1252":
            if text.encode(encoding, "ignore").decode(encoding) == text:
                assert decoded(text.encode(encoding)) == text
