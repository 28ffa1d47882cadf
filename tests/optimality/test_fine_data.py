"""Shapes, regions and bounds that vary within a cell, or from one actuator to the next."""

import math
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from cases import bent, floats, solve, values
from hypothesis import given
from kinds import mesh_for

import stcontrol as stc
from stcontrol.mesh.domain import Domain
from stcontrol.mesh.pointwise import Formula

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
INSULATED = stc.Problem(target=1, rho=1e-3, boundary=stc.Neumann())


def narrow(centre, width=0.005):
    """A heater of power 1."""

    def shape(x):
        squares = sum((c - centre) ** 2 for c in x) / (2 * width**2)
        return fd.exp(-squares) / (width * math.sqrt(2 * math.pi)) ** len(x)

    return shape


def heat(shape, mesh):
    """What the body holds after the heater has run for a time of 1."""
    problem = replace(INSULATED, control=stc.Actuators([shape]))
    state = stc.simulate(problem, mesh, 1, progress=False)
    return fd.assemble(fd.conditional(Domain.of(mesh).faces["end"], state, 0) * fd.ds)


@pytest.mark.ranks
@pytest.mark.parametrize("centre", [0.5, 0.51, 0.5167, 0.525])
def test_a_heater_that_is_narrower_than_a_cell_delivers_its_power(centre):
    assert heat(narrow(centre), mesh_for("time", 20)) == pytest.approx(1, rel=2e-3)
    assert heat(narrow(centre), bent(20)) == pytest.approx(1, rel=2e-3)
    assert heat(narrow(centre, 0.02), mesh_for("time", 5, 2)) == pytest.approx(1, rel=5e-3)


@pytest.mark.ranks
def test_so_does_one_that_is_measured_or_a_function():
    axis, fine = np.linspace(0, 1, 2001), fd.UnitIntervalMesh(400)
    measured = stc.Sampled(np.maximum(100 - 1e4 * np.abs(axis - 0.513), 0), [axis])
    function = fd.Function(fd.FunctionSpace(fine, "P", 1))
    function.interpolate(narrow(0.513, 0.01)(fd.SpatialCoordinate(fine)))
    for shape in measured, function:
        assert heat(shape, bent(8)) == pytest.approx(1, rel=0.01)


def halves(left, right):
    return lambda x, t: fd.conditional(x[0] < 0.5, fd.Constant(left), fd.Constant(right))


@pytest.mark.ranks
@pytest.mark.parametrize("other", [1e3, 1e20, math.inf])
def test_one_actuators_bound_or_mu_never_changes_anothers(other):
    heaters = stc.Actuators([narrow(0.25, 0.15), narrow(0.75, 0.15)], steps=4)
    problem, mesh = stc.Problem(control=heaters, target=1, rho=1e-4), bent(16)
    found = solve(replace(problem, bounds=(0, halves(0.2345678, other))), mesh)
    assert set(found.amplitudes[:, 0]) == {0.2345678} and found.amplitudes[:, 1].min() > 1
    if math.isfinite(other):
        dear, costly = (solve(replace(problem, mu=halves(0.02345, k)), mesh) for k in (other, 10))
        assert dear.amplitudes == pytest.approx(costly.amplitudes, rel=1e-9)
        assert dear.amplitudes[:, 0].any() and not dear.amplitudes[:, 1].any()


@pytest.mark.ranks
def test_a_bound_may_be_infinite_in_places(folder):
    problem, mesh = stc.Problem(target=1, rho=1e-4, mu=1e-3), bent(12)
    large = solve(replace(problem, bounds=(halves(-1e9, 1), halves(3, 1e9))), mesh)
    found = solve(replace(problem, bounds=(halves(-math.inf, 1), halves(3, math.inf))), mesh)
    assert found.objective == pytest.approx(large.objective, rel=1e-6)
    assert Domain.of(mesh).largest(values(found.control)) > 10
    found.save(folder / "a.h5")
    assert stc.load(folder / "a.h5").objective == found.objective
    with pytest.raises(stc.InputError, match="no finite control lies within them"):
        solve(replace(problem, bounds=(halves(0, math.inf), None)), mesh)
    with pytest.raises(stc.InputError, match=r"bounds\[1\].*NaN"):
        solve(replace(problem, bounds=(0, lambda x, t: fd.sqrt(x[0] - 0.5))), mesh)


def test_formulas_have_the_values_that_firedrake_gives_them():
    mesh, a, b = bent(3, fd.COMM_SELF), fd.Constant(0.5), fd.Constant([1.0, 2.0])
    x, t = place = fd.SpatialCoordinate(mesh)
    value = (
        fd.exp(-a * fd.dot(place - b, place - b)) * fd.erf(x - a) / fd.cosh(t)
        + fd.conditional(fd.And(x > a, fd.Not(t >= a)), fd.atan2(x, t + 1), abs(x - t) ** 1.5)
        + fd.max_value(fd.sin(b[0] * x), fd.min_value(fd.tanh(t), fd.ln(1 + x))).dx(0)
        + fd.sign(x - 0.4) * fd.sqrt(2 + fd.cos(t))
    )
    space, formula = fd.FunctionSpace(mesh, "DG", 0), Formula(value)
    centres = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(place)

    @given(floats(0.1, 0.9), floats(-3, 3))
    def check(first, second):
        a.assign(first), b.assign([second, first])
        expected = values(fd.Function(space).interpolate(value))
        assert formula(values(centres).T, {})[0] == pytest.approx(expected)

    check()
