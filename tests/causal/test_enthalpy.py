"""The integrals of a capacity, against their closed forms."""

import numpy as np
import pytest
import scipy.special
from cases import floats
from hypothesis import given

from stcontrol.optimality.enthalpy import Knots, integrals


def found(capacity, starts, ends):
    def integrand(u, _ways):
        return capacity(u)[None]

    knots = Knots(290)
    knots.cover(np.append(starts, ends), integrand, [0])
    return integrals(integrand, starts, ends, knots.values)[0]


WAYS = np.random.default_rng(0).uniform(200, 400, (2, 50))


@given(floats(250, 350), floats(-2.5, 1))
def test_a_peak_of_any_width(centre, exponent):
    width = 10**exponent
    heat = found(lambda u: 2 + np.exp(-(((u - centre) / width) ** 2)) * 200 / width, *WAYS)
    exact = 2 * WAYS + 100 * np.pi**0.5 * scipy.special.erf((WAYS - centre) / width)
    assert heat == pytest.approx(exact[1] - exact[0], abs=1e-7)


@given(floats(250, 350), floats(-2, 1))
def test_a_step_of_any_width(first, exponent):
    width = 10**exponent
    heat = found(lambda u: 2 + (abs(u - first - width / 2) < width / 2) * 200 / width, *WAYS)
    exact = 2 * WAYS + 200 * np.clip((WAYS - first) / width, 0, 1)
    assert heat == pytest.approx(exact[1] - exact[0], abs=1e-6)


def test_a_way_of_no_length_and_a_law_that_has_no_value():
    heat = found(
        lambda u: np.sqrt(u - 280), np.array([300.0, 289, 270]), np.array([300.0, 280, 290])
    )
    assert heat[:2] == pytest.approx([0, -18], abs=1e-9) and np.isnan(heat[2])
