"""Kept files with a wall control, and with a system that has actuators. Two ranks saved them."""

import firedrake as fd
import h5py
import numpy as np
import pytest
from cases import once, rod, solve, values
from conftest import ROOT

import stcontrol as stc

KEPT = ROOT / "tests" / "data"
PROBLEMS = {
    "wall": rod(boundary=stc.Robin(1), control=stc.WallControl([1, 2]), bounds=(-1, 1)),
    "system": rod(
        components=2,
        controlled=[1, 0],
        reaction=lambda u: [u[1], -u[0]],
    ),
}


@pytest.mark.ranks
@pytest.mark.parametrize("name", PROBLEMS)
def test_format_2_opens_whole(name):
    path = KEPT / f"format_2_{name}.h5"
    assert once(lambda: h5py.File(path)["stcontrol"].attrs["format_version"]) == 2
    loaded = stc.load(path)
    problem, mesh = PROBLEMS[name], loaded.state.function_space().mesh()
    if name == "system":  # The release that saved it took each shape at the cells' centres.
        shape = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
        shape.interpolate(fd.SpatialCoordinate(mesh)[0] ** 2)
        problem = problem.replace(control=stc.Actuators([1, shape], steps=3))
    again = solve(problem, mesh, scheme="consistent", rtol=1e-10)
    assert loaded.parameters == again.parameters and loaded.converged
    assert (loaded.objective, loaded.support) == pytest.approx((again.objective, again.support))
    for field in ("state", "adjoint", "target", "control", "subgradient"):
        assert values(getattr(loaded, field)) == pytest.approx(
            values(getattr(again, field)), abs=1e-7
        )
    assert np.array_equal(loaded.times, again.times)
    assert loaded.amplitudes == pytest.approx(again.amplitudes, abs=1e-7)
