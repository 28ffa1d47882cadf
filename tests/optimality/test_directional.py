"""The formula of directional sparsity, on arrays."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from stcontrol.optimality.controls.barrier import GroupBarrier
from stcontrol.optimality.controls.directional import Directional
from stcontrol.optimality.controls.groups import Groups
from stcontrol.verification import formula

BOUNDS = [(-np.inf, np.inf), (-1, 2), (0, np.inf), (-1, 0), (0.2, 1), (-np.inf, -0.3), "mixed"]


def drawn(seed, bounds, exponent=0):
    rng = np.random.default_rng(seed)
    measures, numbers = rng.uniform(0.1, 1, 60), np.arange(60) % 7
    if bounds == "mixed":
        bounds = np.sort(
            rng.choice([-2.0, -0.5, 0, 0, 0.4, 3], (2, 60), p=[0.3, 0.2, 0.2, 0.05, 0.05, 0.2]),
            axis=0,
        )
    groups = Groups(MPI.COMM_SELF, numbers, measures, rng.uniform(0.5, 2, 7))
    bounds = tuple(1.0 * np.array(bounds))
    penalty = Directional(MPI.COMM_SELF, measures, 10.0**exponent, 1.0, bounds, groups)
    return penalty, rng.normal(size=60) * np.geomspace(0.1, 5, 7)[numbers], rng


cases = given(st.integers(0, 10**6), st.sampled_from(BOUNDS), st.integers(-8, 1))


@settings(max_examples=80)
@cases
def test_no_admissible_control_is_cheaper(seed, bounds, exponent):
    penalty, p, rng = drawn(seed, bounds, exponent)
    z = penalty.project(p)
    assert z == pytest.approx(formula.project(penalty, p, penalty.rho), rel=1e-7, abs=1e-9)
    least = penalty.cost(z) + penalty.inner(p, z)
    for size in (1, 1e-3):
        other = np.clip(z + size * rng.normal(size=60), *penalty.bounds)
        assert penalty.cost(other) + penalty.inner(p, other) >= least - 1e-14 * abs(least)
    assert formula.descent_rates(penalty, z, p).max() < 1e-9


@settings(max_examples=50)
@given(st.integers(0, 10**6), st.sampled_from(BOUNDS))
def test_the_derivative_is_the_limit_of_differences(seed, bounds):
    penalty, p, rng = drawn(seed, bounds)
    dp = 1e-7 * rng.normal(size=60)
    difference = (penalty.project(p - dp) - penalty.project(p + dp)) / 2
    assert penalty.linearised(p).response(dp) == pytest.approx(difference, abs=1e-12)


@given(st.integers(0, 10**6), st.sampled_from(BOUNDS[:4]))
def test_the_critical_mu_is_where_the_last_group_goes(seed, bounds):
    penalty, p, _ = drawn(seed, bounds)
    critical = penalty.critical_mu(p)
    assert not replace(penalty, mu=1.000001 * critical).project(p).any()
    penalty = replace(penalty, mu=0.999999 * critical)
    z = penalty.project(p)
    assert len(set(penalty.groups.numbers[z != 0])) == 1
    lengths = penalty.groups.sums(penalty.subgradient(p, z) ** 2) / penalty.groups.extents
    assert lengths.max() == pytest.approx(1) and np.sum(lengths > 1 - 1e-9) == 1


@given(st.integers(0, 10**6), st.sampled_from(BOUNDS))
def test_the_barrier_has_the_derivatives_of_its_cost(seed, bounds):
    penalty, p, rng = drawn(seed, bounds)
    barrier = GroupBarrier(penalty, 1.0, 1.0, 0.1)
    barrier.begin(rng.normal(size=60), 0.3)
    linear = barrier.linearise(p)
    dy = barrier.change(dp := rng.normal(size=60))
    moved = barrier.control(barrier.slacks + np.array([dy, -dy]))
    assert moved == pytest.approx(linear.z - linear.response(dp))
    up, down = (barrier.rise(barrier.slacks + h * np.array([dy, -dy])) for h in (1e-4, -1e-4))
    assert (up - down) / 2e-4 == pytest.approx(barrier.derivative(dy), rel=1e-5)
    assert (up + down) / 1e-8 == pytest.approx(barrier.curvature(dy), rel=1e-4)
