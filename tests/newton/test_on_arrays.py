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

from stcontrol.newton import barrier
from stcontrol.newton.diagnosis import explain
from stcontrol.newton.globalisation import Outcome, converge
from stcontrol.newton.iteration import Newton
from stcontrol.newton.nesting import begin, climb
from stcontrol.optimality.control import Control
from stcontrol.optimality.unknowns import Unknowns
from stcontrol.progress import Progress


class Steps(Control):
    """Each piece spans two time steps."""

    def load(self, z):
        return np.repeat(self.measures * z / 2, 2)

    def means(self, p):
        return p.reshape(-1, 2).mean(axis=1)


class Ode:
    """u′ + c u³ = z, and J = ½‖u − sin 7t‖² + ρ/2 ‖z‖² + μ ‖z‖. It is its own linearisation."""

    comm, volume, duration, attention, response_time = MPI.COMM_SELF, 1.0, 1.0, 1.0, 1.0
    is_solved_cold, failure = False, None

    def __init__(self, n=20, rho=1e-3, mu=2e-3, bounds=(-4.0, 5.0), c=1.0):
        self.h, self.c, self.target = 1 / n, c, np.sin(7 * np.arange(1, n + 1) / n)
        self.control = Steps(self.comm, np.full(n // 2, 2 / n), rho, mu, bounds)
        self.step = np.eye(n) - np.eye(n, k=-1)
        self.load = Unknowns(0.0, -self.h * self.target).array()
        self.cold_start = 0 * self.load
        self.move_to(self.cold_start)
        self.cold_residual = self.residual()

    def move_to(self, values):
        self.values, self.p_mean = values.copy(), self.control.means(Unknowns.of(values).adjoint)
        self.hold(self.control.project(self.p_mean), self.control.gain(self.p_mean))

    def hold(self, z, gain):
        self.z, self.gain = z, gain

    def residual(self):
        (u, p), rate = Unknowns.of(self.values), self.h * self.c
        left = Unknowns(self.step @ u + rate * u**3, self.step.T @ p + 3 * rate * u**2 * p)
        return left.array() - self.coupling() - self.load

    def coupling(self):
        return Unknowns(self.control.load(self.z), self.h * Unknowns.of(self.values).state).array()

    def observed_square(self, du):
        return self.h * du @ du

    def stays_linear(self, du, length):
        u, du = Unknowns.of(self.values).state, length * du
        remainder, linear = self.c * du**2 * (3 * u + du), (3 * self.c * u**2 + 1) * du
        return remainder @ remainder <= linear @ linear / 4

    def assemble(self, weight, floors):
        u, p = Unknowns.of(self.values)
        self.weight, self.forward = weight, self.step + np.diag(3 * self.h * self.c * u**2)
        self.curvature = self.h * np.maximum(1 - 6 * self.c * u * p, floors[1])

    def follow_sets(self):
        pass  # `solve` reads the gain anew.

    def solve(self, right, rtol):
        block = np.kron(np.diag(self.gain * self.control.measures / 4), np.ones((2, 2)))
        lower = [-self.weight * np.diag(self.curvature), self.weight * self.forward.T]
        found = np.linalg.solve(np.block([[self.forward, block], lower]), right.T.ravel())
        return Unknowns(*np.split(found, 2)).array(), 1, self.failure

    def free(self):
        pass

    def objective(self, z):
        u, squares = 0.0, 0.0
        for load, target in zip(self.control.load(z), self.target, strict=True):
            u = scipy.optimize.brentq(
                lambda v, known=u + load: v + self.h * self.c * v**3 - known, -99, 99, xtol=1e-15
            )
            squares += (u - target) ** 2
        return self.h * squares / 2 + self.control.cost(z)


def newton_for(system, rtol=1e-11, steps=300):
    newton = Newton(system, system, rtol, steps)
    begin(newton, None)
    return newton


@given(st.integers(-7, 0), st.sampled_from([0.0, 1e-3, 0.03]), st.sampled_from([0.0, 1.0, 5.0]))
def test_no_move_of_one_piece_lowers_j(exponent, mu, c):
    system = Ode(rho=10.0**exponent, mu=mu, c=c)
    assert converge(newton_for(system, 1e-9)) is Outcome.CONVERGED
    least = system.objective(system.z)
    for move in 1e-3 * np.vstack([np.eye(10), -np.eye(10)]):
        assert system.objective(np.clip(system.z + move, *system.control.bounds)) >= least - 1e-13


def test_a_quadratic_problem_takes_one_step():
    newton = newton_for(Ode(mu=0.0, bounds=(-np.inf, np.inf), c=0.0))
    assert converge(newton) is Outcome.CONVERGED and len(newton.history) == 1


def test_the_barrier_path_leads_to_the_same_control():
    direct, by_path = newton_for(Ode()), newton_for(Ode())
    converge(direct)
    barrier.follow(barrier.Path(), by_path)
    assert by_path.error.converged and by_path.history[0].kind == "barrier"
    assert by_path.system.z == pytest.approx(direct.system.z, abs=1e-7)
    assert (
        by_path.history[-1].sets == direct.history[-1].sets and sum(direct.history[-1].sets) == 10
    )


def test_a_coarser_level_saves_steps():
    def keep(newton):
        return lambda system: np.repeat(newton.system.values, 2, axis=0)

    levels = [(n, lambda n=n: newton_for(Ode(n, rho=1e-5))) for n in (20, 40)]
    nested, cold = (newton_for(Ode(80, rho=1e-5)) for _ in range(2))
    begin(nested, climb(levels, None, Progress(MPI.COMM_SELF, False), keep))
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
