"""Newton's method on a system of plain NumPy: implicit Euler steps for one ODE."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
from conftest import ENVIRONMENT, ROOT
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

from stcontrol.newton.descent import Descent, descend
from stcontrol.newton.diagnosis import explain
from stcontrol.newton.globalisation import Outcome, converge
from stcontrol.newton.iteration import Newton
from stcontrol.newton.nesting import climb
from stcontrol.newton.true_states import TrueStates
from stcontrol.optimality.controls.barrier import barrier_for
from stcontrol.optimality.controls.control import Control
from stcontrol.optimality.controls.penalty import Penalty
from stcontrol.optimality.iterate import Iterate
from stcontrol.optimality.unknowns import Unknowns
from stcontrol.progress import Progress


class Steps:
    """Each piece spans two time steps of length h."""

    strength, scales, density, linear_cost = 1.0, 1.0, 1.0, 0.0

    def __init__(self, h):
        self.h = h

    def at(self, values):
        return self

    def feedback(self, z):
        return 0.0

    feedback_means = feedback

    def load(self, z):
        return np.repeat(self.h * z, 2)

    def means(self, p):
        return p.reshape(-1, 2).mean(axis=1)


class Ode:
    """u′ + c u³ = z, and J = ½‖u − sin 7t‖² + ρ/2 ‖z‖² + μ ‖z‖.

    It is its own objective, and its own linearisation.
    """

    comm, volume, duration, weight, response_time = MPI.COMM_SELF, 1.0, 1.0, 1.0, 1.0
    is_solved_cold, is_linear, is_variational, is_quadratic = False, False, True, True
    sizes, units, stiffness, failure = 1.0, np.ones(2), 1.0, None
    forces, equation_units, is_causal = sizes, units, False
    growth, has_fronts, longest_step, sharpness = 0.0, False, 0.0, 0.0

    def __init__(self, n=20, rho=1e-3, mu=2e-3, bounds=(-4.0, 5.0), c=1.0):
        self.h, self.c, self.target = 1 / n, c, np.sin(7 * np.arange(1, n + 1) / n)
        penalty = Penalty(self.comm, np.full(n // 2, 2 / n), rho, mu, bounds)
        self.bounds = self.budget = self.few_pieces = None
        self.control, self.lagrangian = Control(Steps(self.h), penalty), self
        self.step = np.eye(n) - np.eye(n, k=-1)
        self.load = Unknowns(0.0, -self.h * self.target).array()
        self.pull, self.peak = -self.h * self.target, 1.0
        self.cold_start, self.masses = 0 * self.load, np.full(n, self.h)
        self.origin, self.pinned = self.cold_start, self.cold_start != 0
        self.move_to(self.cold_start)
        self.cold_residual = self.residual()

    def move_to(self, values):
        p_mean = self.control.operator.means(Unknowns.of(values).adjoint)
        self.iterate = Iterate(values, p_mean, self.control.penalty.linearised(p_mean))

    def restrained(self, direction):
        return direction

    def barrier(self, margin):
        return barrier_for(self.control, margin)

    def hold(self, control):
        self.iterate = self.iterate._replace(control=control)

    def residual(self):
        u, p, rate = self.iterate.u, self.iterate.p, self.h * self.c
        state = self.step @ u + rate * u**3 - self.control.operator.load(self.iterate.z)
        adjoint = self.step.T @ p + 3 * rate * u**2 * p - self.h * u
        return Unknowns(state, adjoint).array() - self.load

    def value_at(self, u):
        return self.h * np.sum((u - self.target) ** 2) / 2

    decrement_at = magnitude_at = value_at

    def slope_at(self, u, du):
        return self.h * (u - self.target) @ du

    def curvature_at(self, u, du):
        return self.h * du @ du

    def windows(self, z):
        return OneStep(self, z)

    def stays_linear(self, du):
        u = self.iterate.u
        remainder, linear = self.c * du**2 * (3 * u + du), (3 * self.c * u**2 + 1) * du
        return remainder @ remainder <= linear @ linear / 4

    def assemble(self, weight, damping, slack):
        u, p = self.iterate.u, self.iterate.p
        self.scale, self.forward = weight, self.step + np.diag(3 * self.h * self.c * u**2)
        exact, self.slack = 1 - 6 * self.c * u * p, 0 * u if slack is None else slack
        self.curvature = self.h * (exact + damping[0] * np.maximum(0.5 - exact, 0) + damping[1])

    def follow_sets(self):
        pass  # `solve` reads the slope anew.

    def solve(self, right, rtol, insist, again=False):
        block = np.kron(np.diag(self.iterate.control.slope * self.h / 2), np.ones((2, 2)))
        block += np.diag(self.slack)
        lower = [-self.scale * np.diag(self.curvature), self.scale * self.forward.T]
        found = np.linalg.solve(np.block([[self.forward, block], lower]), right.T.ravel())
        return Unknowns(*np.split(found, 2)).array(), 1, self.failure

    def free(self):
        pass

    def reduced(self, z):
        u, squares = 0.0, 0.0
        for load, target in zip(self.control.operator.load(z), self.target, strict=True):
            u = scipy.optimize.brentq(
                lambda v, known=u + load: v + self.h * self.c * v**3 - known, -99, 99, xtol=1e-15
            )
            squares += (u - target) ** 2
        return self.h * squares / 2 + self.control.penalty.cost(z)


class OneStep:
    """The windows of that ODE."""

    comm, first, last, sizes, forces, offset = MPI.COMM_SELF, 0.0, 1.0, 1.0, 1.0, 0.0

    def __init__(self, system, z):
        self.system, self.load, self.initial = (
            system,
            system.control.operator.load(z),
            0 * system.target,
        )

    def step_at(self, time):
        return self.system.h

    def open(self, start, end, u):
        middles = self.system.h * (np.arange(len(u)) + 0.5)
        self.is_free = (start < middles) & (middles < end)
        return u

    def residual(self, u):
        step, rate = self.system.step, self.system.h * self.system.c
        self.derivative = (step + np.diag(3 * rate * u**2))[np.ix_(self.is_free, self.is_free)]
        return self.is_free * (step @ u + rate * u**3 - self.load)

    def solve(self, right):
        change = 0 * right
        change[self.is_free] = np.linalg.solve(self.derivative, right[self.is_free])
        return change


def newton_for(system, rtol=1e-11, steps=300):
    newton = Newton(system, system, rtol, steps)
    newton.begin(None)
    return newton


@given(st.integers(-7, 0), st.sampled_from([0.0, 1e-3, 0.03]), st.sampled_from([0.0, 1.0, 5.0]))
def test_no_move_of_one_piece_lowers_j(exponent, mu, c):
    system = Ode(rho=10.0**exponent, mu=mu, c=c)
    assert converge(newton_for(system, 1e-9)) is Outcome.CONVERGED
    least = system.reduced(system.iterate.z)
    for move in 1e-3 * np.vstack([np.eye(10), -np.eye(10)]):
        assert (
            system.reduced(np.clip(system.iterate.z + move, *system.control.penalty.bounds))
            >= least - 1e-13
        )


def test_a_quadratic_problem_takes_one_step():
    newton = newton_for(Ode(mu=0.0, bounds=(-np.inf, np.inf), c=0.0))
    assert converge(newton) is Outcome.CONVERGED and len(newton.history) == 1


def test_marching_gives_the_state_of_any_control():
    newton = newton_for(Ode(c=5.0))
    true_states, z = TrueStates(newton), np.linspace(5, -4, 10)
    true_states.try_control(z)
    assert true_states.best.objective == pytest.approx(newton.system.reduced(z), rel=1e-4)


@given(st.integers(-5, 0), st.sampled_from([0.0, 0.03]), st.sampled_from([1.0, 50.0]))
def test_the_merit_falls_within_a_stage(exponent, mu, c):
    newton = newton_for(Ode(rho=10.0**exponent, mu=mu, c=c))
    system, walk = newton.system, Descent(newton, TrueStates(newton), False)

    def merit(epsilon, nu, estimate):
        (u, p), gaps, slack = (
            Unknowns.of(system.iterate.values),
            walk._barrier.slacks,
            epsilon * system.h,
        )
        miss = system.step @ u + system.h * c * u**3
        miss -= system.control.operator.load(gaps[0, :10] - gaps[0, 10:])
        cost = 10.0**exponent / 2 * gaps[0] ** 2 + mu * gaps[0] - nu * np.log(gaps).sum(axis=0)
        squares = miss @ miss + np.sum((miss + slack * (p - estimate)) ** 2)
        return system.value_at(u) + cost.sum() / 10 - estimate @ miss + squares / (2 * slack)

    for _ in range(8):
        stage, allowed = (walk._epsilon, walk._barrier.weight, walk._estimate), max(walk.merits)
        before, returns = merit(*stage), walk._returns
        walk.step()
        assert merit(*stage) < before + allowed + 1e-9 or walk._returns > returns


def test_the_descent_leads_to_the_same_control():
    direct, by_path = newton_for(Ode()), newton_for(Ode())
    converge(direct)
    descend(by_path, TrueStates(by_path), is_near=False)
    assert by_path.error.converged and by_path.history[0].kind == "barrier"
    assert by_path.system.iterate.z == pytest.approx(direct.system.iterate.z, abs=1e-7)
    assert (
        by_path.history[-1].sets == direct.history[-1].sets and sum(direct.history[-1].sets) == 10
    )


def test_a_coarser_level_saves_steps():
    def keep(newton):
        return lambda system: np.repeat(newton.system.iterate.values, 2, axis=0)

    levels = [(n, lambda n=n: newton_for(Ode(n, rho=1e-5))) for n in (20, 40)]
    nested, cold = (newton_for(Ode(80, rho=1e-5)) for _ in range(2))
    nested.begin(climb(levels, None, Progress(MPI.COMM_SELF, False), keep))
    assert converge(nested) is converge(cold) is Outcome.CONVERGED
    assert len(nested.history) < len(cold.history)


def test_each_way_to_fail_is_told_apart():
    broken = Ode()
    broken.failure = "DIVERGED_BREAKDOWN"
    for newton, outcome, advice in (
        (newton_for(Ode(), steps=1), Outcome.OUT_OF_STEPS, "Raise max_iterations"),
        (newton_for(Ode(), rtol=1e-30), Outcome.ROUND_OFF, "larger rtol"),
        (newton_for(broken), Outcome.STALLED, "failed with DIVERGED_BREAKDOWN"),
    ):
        assert converge(newton) is outcome and not newton.error.converged
        assert advice in explain(outcome, newton, None, [])


def test_it_runs_without_firedrake_and_ufl():
    package = SimpleNamespace(__path__=[str(ROOT / "stcontrol")], __spec__=None)
    code = (
        "import sys; from types import SimpleNamespace as namespace"
        f"\nsys.modules['stcontrol'] = {package}"
        "\nimport stcontrol.newton.nesting, stcontrol.newton.diagnosis"
        "\nsys.exit(bool({'firedrake', 'ufl', 'petsc4py'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], env=ENVIRONMENT).returncode == 0
