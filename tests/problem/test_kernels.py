"""Problems that differ only in their numbers share their kernels."""

import firedrake as fd
import numpy as np
import pytest
from cases import floats, rod, solve
from hypothesis import given
from hypothesis import strategies as st

import stcontrol as stc
from stcontrol.problem.expressions import with_numbers_apart

MESH = stc.box_mesh(4, (1,), comm=fd.COMM_SELF)


def formula(a, b, c):
    x, t = fd.SpatialCoordinate(MESH)
    bump = fd.exp(-a * ((x - b) ** 2 + (t - c) ** 2))
    return bump / (a + b) + fd.conditional(x < c, a, b**t) - t


@given(st.lists(floats(0.1, 0.9), min_size=3, max_size=3, unique=True))
def test_the_numbers_leave_the_form_and_keep_its_value(numbers):
    value, other = with_numbers_apart(formula(*numbers)), with_numbers_apart(formula(2.5, 0.7, 0.3))
    assert (value * fd.dx).signature() == (other * fd.dx).signature()
    for point in ((0.05, 0.4), (0.95, 0.7)):
        assert value(point) == pytest.approx(formula(*numbers)(point))


def test_the_progress_says_once_that_it_compiles_and_other_numbers_compile_nothing(capsys):
    power = 2 + np.random.default_rng().random()  # No cache has this kernel.

    def problem(k):
        return rod(
            target=lambda x, t: k * t**power + fd.sin((k + 1) * x[0]),
            reaction=lambda u: u * (u - k / 8) * (u + k),
            source=lambda x, t: k * t**power,
            initial=k,
            boundary={1: stc.Dirichlet(k), 2: stc.Robin(k, k)},
            rho=1e-3 * k,
            diffusion=k,
        )

    stc.solve(problem(2.0), MESH)
    assert capsys.readouterr().out.count("Compiling kernels. This happens once") == 1
    other = stc.solve(problem(3.5), MESH)
    assert "Compiling" not in capsys.readouterr().out
    assert other.objective != pytest.approx(solve(problem(2.0), MESH).objective)
