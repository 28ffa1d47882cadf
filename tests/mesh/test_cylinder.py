import firedrake as fd
import numpy as np
import pytest
from cases import check_plex, rod, solve
from mesh_files import by_gmsh, by_hand, size, sizes

import stcontrol as stc
from stcontrol.mesh.domain import Domain
from stcontrol.mesh.files.soundness import check_cells
from stcontrol.mesh.levels import coarser_levels
from stcontrol.mesh.parallel.gather import gather


@pytest.mark.parametrize("steps", [3, [0, 0.1, 2, 3], np.array([0.1, 1.9, 1])])
def test_a_cylinder_conforms_and_keeps_its_markers(tmp_path, steps):
    mesh = stc.cylinder_mesh(by_gmsh(tmp_path / "a.msh", d=1), 3, steps)
    check_plex(mesh)
    arrays = gather(mesh)
    assert sizes(arrays) == pytest.approx({"whole": 6, 1: 3, 2: 3, 3: 6, 4: 3, 7: 3, 8: 3, 9: 6})
    assert size(arrays, check_cells(arrays, pytest.fail)) == pytest.approx(2 * 2 + 6 * 3)
    times = [0, 1, 2, 3] if isinstance(steps, int) else [0, 0.1, 2, 3]
    assert np.unique(arrays.points[:, -1]) == pytest.approx(times)
    assert stc.marker_names(mesh).cells == {"Ω": 9, "west": 7}


def test_firedrakes_meshes_and_intervals_in_files(tmp_path):
    moved = fd.RectangleMesh(3, 2, 3, 1)
    moved.coordinates.dat.data[:] *= 2
    assert sizes(gather(stc.cylinder_mesh(moved, 1, 2))) == pytest.approx(
        {"whole": 12, 1: 2, 2: 2, 3: 6, 4: 6}
    )
    rod_mesh = gather(stc.cylinder_mesh(fd.IntervalMesh(3, 5), 2, 4))
    assert [rod_mesh.points[rod_mesh.facet_groups[m], 0].mean() for m in (1, 2)] == [0, 5]
    lines = by_hand(tmp_path / "a.msh", cells=[], others=[(1, 6, 1, 2), (15, 3, 2)])
    assert sizes(gather(stc.cylinder_mesh(lines, 5, 2))) == pytest.approx(
        {"whole": 10, 3: 5, 6: 10}
    )


@pytest.mark.parametrize(
    ("base", "lengths", "problem"),
    [
        (lambda: fd.UnitIntervalMesh(6), (1,), rod()),
        (lambda: fd.UnitSquareMesh(6, 6, diagonal="right"), (1, 1), stc.examples.moving_target()),
    ],
)
def test_the_cylinder_on_a_kuhn_mesh_is_the_box(base, lengths, problem):
    meshes = stc.cylinder_mesh(base(), 1, 6), stc.box_mesh(6, lengths)
    first, second = (solve(problem, mesh, rtol=1e-10).objective for mesh in meshes)
    assert first == pytest.approx(second, rel=1e-9)


def test_a_cylinder_starts_from_coarser_ones():
    def vertices(mesh):
        return [level.vertices for level in coarser_levels(Domain.of(mesh))]

    times = np.linspace(0, 1, 34) ** 1.5
    assert vertices(stc.cylinder_mesh(fd.UnitIntervalMesh(9), 1, times)) == [60, 100, 180]
    mesh = stc.cylinder_mesh(fd.MeshHierarchy(fd.UnitIntervalMesh(8), 2)[-1], 1, times)
    assert vertices(mesh) == [9 * 6, 9 * 10, 17 * 18]
    nested = solve(rod(rho=1e-6), mesh, rtol=1e-8)
    mesh.coordinates.dat.data[:, 0] += 2  # A period of the target. The levels no longer fit.
    assert vertices(mesh) == []
    cold = solve(rod(rho=1e-6), mesh, rtol=1e-8)
    assert nested.objective == pytest.approx(cold.objective, rel=1e-7)
    assert len(nested.history) < len(cold.history)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"steps": 0}, "steps=0"),
        ({"steps": 0.1}, "steps=0.1: expected an integer"),
        ({"steps": []}, "steps end at 0"),
        ({"steps": [0, 0.5]}, "steps end at 0.5, not at 1"),
        ({"steps": [0, 0.6, 0.4, 1]}, "do not advance after t = 0.6"),
        ({"steps": [0, np.nan, 1]}, r"steps\[1\]=nan"),
        ({"steps": 10**12}, "overflows"),
        ({"final_time": -1}, "final_time=-1"),
        ({"base": lambda: 3}, "expected a Firedrake mesh or a path"),
        ({"base": lambda: "missing.msh"}, "missing.msh: cannot read"),
        ({"base": lambda: stc.box_mesh(1, (1, 1, 1))}, "four coordinates"),
        ({"base": lambda: fd.UnitSquareMesh(1, 1, quadrilateral=True)}, "triangles or tetrahedra"),
        ({"base": lambda: fd.PeriodicUnitIntervalMesh(4)}, "periodic"),
    ],
)
def test_bad_arguments(changes, cause):
    given = {"base": lambda: fd.UnitIntervalMesh(2), "final_time": 1, "steps": 2} | changes
    with pytest.raises(stc.InputError, match=cause):
        stc.cylinder_mesh(given.pop("base")(), **given)
