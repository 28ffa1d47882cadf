"""Saved solutions and VTK files."""

import errno
import pickle
import resource
import shutil
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

import firedrake as fd
import h5py
import meshio
import numpy as np
import pytest
from cases import at_points, contents, rod, solve
from conftest import ROOT
from hypothesis import given
from hypothesis import strategies as st

import stcontrol as stc
from stcontrol.io import layout

KEPT = ROOT / "tests" / "data" / "format_1.h5"


@pytest.fixture(scope="module")
def cube():
    return solve(stc.examples.moving_target(), stc.box_mesh(4), scheme="paper")


@pytest.fixture
def saved(cube, tmp_path):
    cube.save(tmp_path / "run.h5")
    return tmp_path / "run.h5"


@contextmanager
def small_disk(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_everything_comes_back_bit_for_bit(cube, saved):
    loaded = stc.load(saved)
    assert contents(loaded) == contents(cube) and str(loaded) == str(cube)
    again = solve(
        stc.examples.moving_target(), stc.box_mesh(4), scheme="paper", initial_guess=loaded
    )
    assert again.history == () and again.objective == pytest.approx(cube.objective, rel=1e-12)


def test_firedrake_opens_the_file(cube, saved):
    with fd.CheckpointFile(str(saved), "r") as file:
        mesh = file.load_mesh()
        for name in ("state", "control"):
            values = file.load_function(mesh, name).dat.data_ro
            assert np.array_equal(np.sort(values), np.sort(getattr(cube, name).dat.data_ro))
    assert sorted(mesh.exterior_facets.unique_markers) == [1, 2, 3, 4, 5, 6]
    with fd.CheckpointFile(str(KEPT), "r") as file:  # This one was saved on two ranks.
        state = file.load_function(file.load_mesh(), "state")
    assert fd.norm(state) == pytest.approx(fd.norm(stc.load(KEPT).state), rel=1e-14)


def test_format_1_opens_whole(tmp_path):
    """The file is the rod with walls "left" and "right", adapted from box_mesh(4), on two ranks."""
    loaded = stc.load(KEPT)
    mesh = loaded.state.function_space().mesh()
    assert loaded.parameters == {"rho": 1e-3, "mu": 5e-3, "bounds": (-4, 6)}
    assert (loaded.scheme, loaded.converged, len(loaded.levels)) == ("consistent", True, 3)
    assert loaded.levels[-1].history == loaded.history and loaded.history[-1].residual < 1e-5
    assert stc.marker_names(mesh).facets == {"left": 1, "right": 2}
    assert fd.assemble(1 * fd.dx(7, domain=mesh)) == pytest.approx(0.5)
    problem = rod(boundary={"left": stc.Dirichlet(), "right": stc.Dirichlet()})
    again = solve(problem, mesh, initial_guess=loaded)
    assert again.history == () and again.objective == pytest.approx(loaded.objective, rel=1e-12)
    for name in ("target", "control", "subgradient"):
        assert getattr(loaded, name).dat.data_ro == pytest.approx(getattr(again, name).dat.data_ro)
    loaded.plot(tmp_path / "a.png")
    loaded.save(tmp_path / "a.h5")
    assert contents(stc.load(tmp_path / "a.h5")) == contents(loaded)


def test_a_solve_that_failed_is_loaded_as_one(tmp_path):
    with pytest.raises(stc.ConvergenceError) as raised:
        solve(rod(), stc.box_mesh(8, (1,)), max_iterations=1)
    raised.value.solution.save(path := tmp_path / "new" / "$a & ü.h5", for_firedrake=False)
    assert str(stc.load(path)).startswith("NOT CONVERGED")


def test_loading_runs_no_code_from_the_file(cube, saved):
    class Payload:
        def __reduce__(self):
            return open, (str(saved.with_name("ran")), "w")

    def poison(_, node):
        for key, value in node.attrs.items():
            if isinstance(value, np.void):
                node.attrs[key] = np.void(pickle.dumps(Payload()))
            elif key.endswith("_repr"):
                node.attrs[key] = f"open({str(saved.with_name('ran'))!r}, 'w')"

    with h5py.File(saved, "a") as file:
        file.visititems(poison)
    assert contents(stc.load(saved)) == contents(cube) and not saved.with_name("ran").exists()
    with pytest.raises(TypeError), fd.CheckpointFile(str(saved), "r") as file:
        file.load_mesh()
    assert saved.with_name("ran").exists()


def edit(change):
    def spoil(path):
        with h5py.File(path, "a") as file:
            change(file)

    return spoil


def flip_a_bit(path):
    with h5py.File(path) as file:
        place = file["stcontrol/fields/state"].id.get_chunk_info(0).byte_offset
    data = bytearray(path.read_bytes())
    data[place + 9] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (Path.unlink, "No such file"),
        (lambda p: (p.unlink(), p.mkdir()), "a folder"),
        (lambda p: p.write_bytes(b""), "is empty"),
        (lambda p: p.write_text("x,y\n"), "not even an HDF5 file"),
        (edit(lambda f: f.pop("stcontrol")), "no solution saved by stcontrol"),
        (edit(lambda f: f["stcontrol"].attrs.modify("format_version", 5)), "version 5.*Upgrade"),
        (edit(lambda f: f.pop("stcontrol/fields/control")), "damaged"),
        (edit(lambda f: f["stcontrol/cells"].__setitem__(0, 10**6)), "do not exist"),
        (flip_a_bit, "damaged"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(tmp_path, spoil, cause):
    spoil(path := Path(shutil.copy(KEPT, tmp_path / "bad.h5")))
    with pytest.raises(stc.InputError, match=f"bad.h5: .*{cause}"):
        stc.load(path)


@given(size=st.integers(1, KEPT.stat().st_size - 1))
def test_a_truncated_file(tmp_path_factory, size):
    (path := tmp_path_factory.mktemp("cut") / "a.h5").write_bytes(KEPT.read_bytes()[:size])
    with pytest.raises(stc.InputError, match="truncated"):
        stc.load(path)


def test_a_failed_save_leaves_the_file_before_whole(cube, saved, monkeypatch):
    def fail(path, _):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "")

    before = saved.read_bytes()
    with small_disk(20_000), pytest.raises(OSError, match=r"too large, so nothing was saved.*run"):
        cube.save(saved)
    monkeypatch.setattr(layout, "append", fail)
    with pytest.raises(OSError, match="No space left"):
        cube.save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_a_link_stays_a_link_and_the_permissions_stay(cube, saved):
    saved.chmod(0o600)
    (link := saved.with_name("link.h5")).symlink_to(saved)
    cube.save(link, for_firedrake=False)
    assert link.is_symlink() and saved.stat().st_mode & 0o777 == 0o600


def test_vtk_of_the_whole_mesh(cube, tmp_path):
    extra = cube.control.copy(deepcopy=True)
    extra.rename(name := 'R&D <"ü">')
    cube.save_vtk(tmp_path / "a & b.vtu", extra=[extra])
    read = meshio.read(tmp_path / "a & b.vtu")
    corners = read.points[read.cells_dict["tetra"]]
    assert np.linalg.det(corners[:, 1:] - corners[:, :1]) == pytest.approx(6 * 4**3 * [4**-3])
    assert list(read.point_data) == ["state", "adjoint", "target"]
    assert list(read.cell_data) == ["control", "subgradient", name]
    centres = corners.mean(axis=1)
    assert read.cell_data[name][0] == pytest.approx(at_points(cube.control, centres))
    means = read.point_data["state"][read.cells_dict["tetra"]].mean(axis=1)
    assert means == pytest.approx(at_points(cube.state, centres))


@pytest.mark.parametrize("d", [1, 2])
def test_vtk_series_of_cuts(cube, tmp_path, d):
    solution = cube if d == 2 else stc.load(KEPT)
    solution.save_vtk(tmp_path / "a & b.pvd", times=4)
    entries = list(ElementTree.parse(tmp_path / "a & b.pvd").iter("DataSet"))
    assert [float(entry.get("timestep")) for entry in entries] == [0, 1 / 3, 2 / 3, 1]
    read, cut = meshio.read(tmp_path / entries[1].get("file")), solution.at_time(1 / 3)
    assert np.array_equal(read.points[:, :d], cut.points)
    assert np.array_equal(read.cells[0].data, cut.cells)
    assert np.array_equal(read.cell_data["control"][0], cut.control)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda s, p: s.save(p), "a folder"),
        (lambda s, p: s.save(KEPT / "a.h5"), "its folder is a file"),
        (lambda s, p: s.save(p / (300 * "a")), "too long"),
        (lambda s, p: s.save(None), "expected the name of a file"),
        (lambda s, p: s.save_vtk(p / "a.vtk"), "must end in .vtu or .pvd"),
        (lambda s, p: s.save_vtk(p / "a.vtu", times=3), "needs a .pvd"),
        (lambda s, p: s.save_vtk(p / "a.pvd", times=[0, 2]), "outside the times"),
        (lambda s, p: s.save_vtk(p / "a.vtu", extra=[s.state]), "name of its own"),
    ],
)
def test_a_bad_path_or_argument_writes_nothing(cube, tmp_path, write, cause):
    with pytest.raises(stc.InputError, match=cause):
        write(cube, tmp_path)
    assert not list(tmp_path.iterdir())
