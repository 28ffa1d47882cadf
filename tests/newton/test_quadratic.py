"""One quadratic program, held against the conditions of Karush, Kuhn and Tucker."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

from stcontrol.newton.quadratic import Limits, Program
from stcontrol.optimality.constraints.budget import spent
from stcontrol.optimality.controls.directional import Directional
from stcontrol.optimality.controls.few import Few
from stcontrol.optimality.controls.groups import Groups
from stcontrol.optimality.controls.penalty import Penalty
from stcontrol.verification.formula import descent_rates

COMM = MPI.COMM_SELF
BOUNDS = [(-np.inf, np.inf), (0, 1), (-0.5, 2), (0.1, np.inf), (-1, 0)]


def drawn(seed, *, has_groups, steps=6, count=4):
    """Return a penalty, X, the gradient and H of heaters that warm a few places, in any units."""
    rng, unit = np.random.default_rng(seed), 10.0 ** (seed % 9 - 4)
    ages = np.subtract.outer(np.arange(2 * steps), 2 * np.arange(steps))
    reach = np.exp(-30 * np.subtract.outer(np.linspace(0, 1, 9), rng.random(count)) ** 2)
    states = np.kron((ages >= 0) * np.exp(-rng.random() * np.abs(ages)), reach) / unit
    target = rng.normal(size=len(states)) + rng.normal()
    measures = np.repeat(rng.uniform(0.5, 2, steps), count)
    rho, mu = 10 ** rng.uniform(-8, 1) / unit**2, rng.choice([0, 0.1, 3.0]) / unit
    data = COMM, measures, rho, mu, tuple(unit * k for k in BOUNDS[rng.integers(len(BOUNDS))])
    penalty = Penalty(*data)
    if has_groups:
        numbers = np.indices((steps, count))[rng.integers(2)].ravel()
        groups = Groups(COMM, numbers, measures, rng.uniform(0.5, 2, numbers.max() + 1))
        penalty = Directional(*data, groups)
    return penalty, states, -target @ states, states.T @ states


def solved(penalty, states, gradient, hessian, room=None, budget=None):
    start, limits = penalty.nearest_to_zero(), None
    if room is not None:
        limits = Limits(-room, states.__matmul__, states.__getitem__, np.zeros(0, int), 1e-9)
    few = Few.of(penalty, slice(None))
    return start, Program(few, start, gradient, hessian, len(states), limits, budget).solve()


def kkt_error(seed, has_groups, has_limits, has_budget, **sizes):
    penalty, states, gradient, hessian = data = drawn(seed, has_groups=has_groups, **sizes)
    start, free = solved(*data)
    room = np.full(len(states), np.abs(states @ (free.y - start)).max() / 2 + 0.01)
    budget = (spent(penalty, free.y) + spent(penalty, start)) / 2 or None
    _, found = solved(*data, room if has_limits else None, budget if has_budget else None)
    y, errors = found.y, [0.0]
    assert np.all(np.clip(y, *penalty.bounds) == y) and not found.is_infeasible
    slopes = gradient + hessian @ (y - start)
    if has_limits:
        slack = (room - states @ (y - start)) / room
        errors += [-slack.min(), -found.limits.min(), found.limits @ slack / len(states)]
        slopes = slopes + found.limits @ states
    if has_budget and budget:
        left = 1 - spent(penalty, y) / budget
        errors += [-left, left * (found.budget > 0)]
    priced = replace(penalty, mu=penalty.mu + found.budget)
    rates = descent_rates(priced, y, slopes / penalty.measures)
    return max(*errors, rates.max() / np.abs(gradient).max())


@given(st.integers(0, 2**16), st.booleans(), st.booleans(), st.booleans())
def test_no_move_lowers_the_model(seed, has_groups, has_limits, has_budget):
    assert kkt_error(seed, has_groups, has_limits, has_budget) < 1e-6


@given(st.integers(0, 2**16))
def test_the_least_violation_is_that_of_a_linear_program(seed):
    penalty, states, gradient, hessian = drawn(seed, has_groups=False)
    size = 1 / states.max()
    penalty = replace(penalty, bounds=(-size, size))
    room = np.random.default_rng(seed).normal(size=len(states))
    _, found = solved(penalty, states, gradient, hessian, room)
    rows = np.column_stack([size * states, -np.ones(len(room))])
    bounds = [(-1, 1)] * len(gradient) + [(0, None)]
    least = scipy.optimize.linprog(np.eye(len(bounds))[-1], rows, room, bounds=bounds).fun
    assert found.is_infeasible == (least > 1e-9)
    assert max((states @ found.y - room).max(), 0) == pytest.approx(least, rel=0.01, abs=1e-8)


def test_a_saddle_is_left_and_a_held_unknown_does_not_slow_the_free_one():
    few = Few.of(Penalty(COMM, np.ones(2), 1e-3, 0.0, (0.0, 10.0)), slice(None))
    hessian, start = np.array([[2.0, 3.0], [3.0, -1.0]]), np.array([1.0, 0.0])
    found = Program(few, start, np.array([-1.0, 5.0]), hessian, 1.0).solve()
    assert found.y == pytest.approx([1 + (1 - 1e-3) / (2 + 1e-3), 0], rel=1e-8)
