"""Whatever NumPy reads as an array serves as one, and formulas keep their values in any units."""

import array
import collections

import firedrake as fd
import numpy as np
import pytest
from cases import bent, rod, solve, values
from hypothesis import given
from hypothesis import strategies as st

import stcontrol as stc
from stcontrol.mesh.pointwise import Formula


class Labelled:
    """As a column of pandas or an xarray: neither a list nor an array, and indexed by labels."""

    def __init__(self, numbers):
        self._numbers = np.asarray(numbers)

    def __array__(self, dtype=None, copy=None):
        return np.asarray(self._numbers, dtype)

    def to_numpy(self):
        return self._numbers


class Missing:
    """As pandas's NA."""

    def __ne__(self, _):
        return self


def test_each_argument_takes_any_kind_of_array():
    def results(line, table):
        mesh = stc.box_mesh(line([4, 4]), line([1]))
        cylinder = stc.cylinder_mesh(fd.UnitIntervalMesh(4), 1, line([0, 0.3, 0.5, 1]))
        problem = rod(
            target=stc.Sampled(table([[0, 1], [2, 1]]), table([[0, 1], [0, 1]])),
            source=stc.Sampled(line([1, 2]), [line([0, 1])]),
            velocity=line([0.5]),
            diffusion=table([[2]]),
            control=stc.Actuators([1, lambda x: x[0]], steps=line([0, 0.5, 1]), mu=line([0, 1e-3])),
            bounds=line([-4, 9]),
            costs=[
                stc.Sensors(line([0.3, 0.6]), line([0, 1]), table([[0, 1], [1, 0]]), line([1, 2]))
            ],
        )
        found = solve(problem, mesh)
        state = stc.simulate(problem, cylinder, table(found.amplitudes), progress=False)
        path = stc.sparsity_path(rod(), mesh, line([0.01, 0.001]), progress=False)
        probes = found.at_points(line([0.2, 0.4]), line([0.5, 1]))
        return [found.objective, *probes.ravel(), *values(state), *(k.objective for k in path)]

    def packed(numbers):
        return array.array("i" if all(isinstance(k, int) for k in numbers) else "d", numbers)

    expected = results(list, np.array)
    assert results(Labelled, Labelled) == expected
    assert results(packed, lambda k: memoryview(np.array(k))) == expected
    assert results(collections.deque, collections.deque) == expected


def test_missing_readings_may_be_objects():
    readings = Labelled(np.array([1, Missing(), None, 2.5, True], dtype=object))
    found = stc.Sensors([0.5], range(5), readings).values.ravel()
    assert found == pytest.approx([1, np.nan, np.nan, 2.5, 1], nan_ok=True)


@pytest.mark.ranks
def test_a_reading_between_gaps_counts_for_its_share_of_the_time():
    def idle(times, readings):
        problem = stc.Problem(costs=[stc.Sensors([0.4], times, readings)], rho=1, bounds=(0, 0))
        return 2 * solve(problem, bent(8)).objective

    nan = np.nan
    assert idle([0, 0.1, 0.4, 0.6, 1], [nan, nan, 3, nan, nan]) == pytest.approx(9 * 0.25)
    assert idle([0, 0.1, 0.4, 0.6, 1], [2, nan, 1, 1, nan]) == pytest.approx(4 * 0.05 + 0.2)
    readings = np.where(np.arange(97) % 2, nan, 5)
    assert idle(np.linspace(0, 1, 97), readings) == pytest.approx(25 / 2)


def test_whole_numbers_divide_as_numbers_do_also_in_a_variable():
    def step(x, t):
        return 3 / fd.conditional(x[0] < 0.5, 2, 4)

    mesh = stc.box_mesh(8, (1,))
    expected = solve(rod(source=lambda x, t: fd.conditional(x[0] < 0.5, 1.5, 0.75)), mesh).objective
    for changes in (
        {"source": step},
        {"source": lambda x, t: fd.variable(step(x, t))},
        {"reaction": lambda u, x, t: fd.variable(rod().reaction(u) - step(x, t))},
    ):
        assert solve(rod(**changes), mesh).objective == pytest.approx(expected, rel=1e-6)


def test_a_formula_has_firedrakes_value_in_any_units():
    mesh, unit = bent(3, fd.COMM_SELF), fd.Constant(1.0)
    x, t = unit * fd.SpatialCoordinate(mesh)
    space = fd.FunctionSpace(mesh, "DG", 0)
    place = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(
        fd.SpatialCoordinate(mesh)
    )
    formulas = (
        fd.exp(-(((x - unit / 2) / (0.3 * unit)) ** 40)),
        (x / unit) ** 41 + fd.sqrt((t / unit) ** 2) + ((x - t) ** 2) ** 0.5 / unit,
        fd.max_value(fd.sqrt(x / unit - 0.5), 0.1) + x / x,
    )

    @given(st.integers(-100, 100))
    def check(exponent):
        unit.assign(10.0**exponent)
        for value in formulas:
            expected = values(fd.Function(space).interpolate(value))
            assert Formula(value)(values(place).T, {})[0] == pytest.approx(expected, rel=1e-11)

    check()
