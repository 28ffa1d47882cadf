"""The formula of directional sparsity, on arrays."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from stcontrol.optimality.controls.barrier import Barrier
from stcontrol.optimality.controls.penalty import Control
from stcontrol.optimality.controls.directional import Groups
from stcontrol.verification import formula

BOUNDS = [(-np.inf, np.inf), (-1, 2), (0, np.inf), (-1, 0), (0.2, 1), (-np.inf, -0.3), "mixed"]


class Alone(Control):
    load = means = None


def drawn(seed, bounds, exponent=0):
    rng = np.random.default_rng(seed)
    measures, numbers = rng.uniform(0.1, 1, 60), np.arange(60) % 7
    if bounds == "mixed":
        bounds = np.sort(
            rng.choice([-2.0, -0.5, 0, 0, 0.4, 3], (2, 60), p=[0.3, 0.2, 0.2, 0.05, 0.05, 0.2]),
            axis=0,
        )
    groups = Groups(MPI.COMM_SELF, numbers, measures, rng.uniform(0.5, 2, 7))
    control = Alone(MPI.COMM_SELF, measures, 10.0**exponent, 1.0, tuple(1.0 * np.array(bounds)))
    control.groups = groups
    return control, rng.normal(size=60) * np.geomspace(0.1, 5, 7)[numbers], rng


cases = given(st.integers(0, 10**6), st.sampled_from(BOUNDS), st.integers(-8, 1))


@settings(max_examples=80)
@cases
def test_no_admissible_control_is_cheaper(seed, bounds, exponent):
    control, p, rng = drawn(seed, bounds, exponent)
    z = control.project(p)
    assert z == pytest.approx(formula.project(control, p, control.rho), rel=1e-7, abs=1e-9)
    least = control.cost(z) + control.inner(p, z)
    for size in (1, 1e-3):
        other = np.clip(z + size * rng.normal(size=60), *control.bounds)
        assert control.cost(other) + control.inner(p, other) >= least - 1e-14 * abs(least)
    assert formula.gains(control, z, p).max() < 1e-9


@settings(max_examples=50)
@given(st.integers(0, 10**6), st.sampled_from(BOUNDS))
def test_the_derivative_is_the_limit_of_differences(seed, bounds):
    control, p, rng = drawn(seed, bounds)
    _, gain, along = control.linearised(p)
    dp = 1e-7 * rng.normal(size=60)
    difference = (control.project(p - dp) - control.project(p + dp)) / 2
    assert control.change(gain, along, dp) == pytest.approx(difference, abs=1e-12)


@given(st.integers(0, 10**6), st.sampled_from(BOUNDS[:4]))
def test_the_critical_mu_is_where_the_last_group_goes(seed, bounds):
    control, p, _ = drawn(seed, bounds)
    critical = control.critical_mu(p)
    control.mu = 1.000001 * critical
    assert not control.project(p).any()
    control.mu = 0.999999 * critical
    z = control.project(p)
    assert len(set(control.groups.numbers[z != 0])) == 1
    lengths = control.groups.sums(control.subgradient(p, z) ** 2) / control.groups.extents
    assert lengths.max() == pytest.approx(1) and np.sum(lengths > 1 - 1e-9) == 1


@given(st.integers(0, 10**6), st.sampled_from(BOUNDS))
def test_the_barrier_has_the_derivatives_of_its_cost(seed, bounds):
    control, p, rng = drawn(seed, bounds)
    barrier = Barrier(control, 0.1)
    barrier.begin(rng.normal(size=60), 0.3)
    z, gain, along = barrier.linearise(p)
    dy = barrier.change(dp := rng.normal(size=60))
    moved = barrier.control(barrier.gaps + np.array([dy, -dy]))
    assert moved == pytest.approx(z - control.change(gain, along, dp))
    up, down = (barrier.rise(barrier.gaps + h * np.array([dy, -dy])) for h in (1e-4, -1e-4))
    assert (up - down) / 2e-4 == pytest.approx(barrier.slope(dy), rel=1e-5)
    assert (up + down) / 1e-8 == pytest.approx(barrier.square(dy), rel=1e-4)
