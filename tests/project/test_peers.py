"""The scripts that the benchmarks hold us against solve the same problems."""

import numpy as np
import pytest
from cases import solve
from peers import proximal_gradient

import stcontrol as stc


@pytest.mark.slow
def test_the_proximal_gradient_has_an_exact_adjoint_and_our_j():
    problem, rng = stc.examples.moving_target(), np.random.default_rng(0)
    stepper = proximal_gradient.Stepper(problem, 8)
    z, change = rng.normal(size=(2, 8, 81))
    later, earlier = (stepper.state(z + k * change)[1] for k in (1e-4, -1e-4))
    slope = stepper.inner(stepper.gradient(stepper.state(z)[0]), change)
    assert (later - earlier) / 2e-4 == pytest.approx(slope, rel=1e-6)
    run = proximal_gradient.optimise(problem, 32, limit=60)
    assert run.converged
    assert min(run.objectives) == pytest.approx(solve(problem, stc.box_mesh(32)).objective, 0.02)
