"""A test of the design: a new cost is this one file, and the package does not know it."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import pytest
from cases import bent, checked, rod, solve

import stcontrol as stc
from stcontrol.optimality.costs.cost import Cost, cost_of
from stcontrol.problem.costs import CostKind


@dataclass(frozen=True)
class Overheating(CostKind):
    """weight ∫ exp(u − limit), which is neither quadratic nor a distance."""

    weight: float
    limit: float


@cost_of.register(Overheating)
class Exponential(Cost):
    def __init__(self, given, components):
        super().__init__(components)
        self.given = given
        self.dx = components[0].dx_data

    def density(self, u):
        excess = self.components[0].offset + u - fd.Constant(self.given.limit)
        return fd.Constant(self.given.weight) * fd.exp(excess)

    def value(self, u):
        return self.density(u) * self.dx

    def derivative(self, u, q):
        return self.density(u) * q * self.dx

    def curvature(self, u, du, q):
        return self.density(u) * du * q * self.dx

    @property
    def weights(self):
        return np.array([self.given.weight])


PROBLEM = rod(initial=0.3, boundary=stc.Dirichlet(0.3), costs=(Overheating(0.5, 0.4),))


def test_it_passes_verify():
    report = stc.verification.verify(PROBLEM, bent(), progress=False)
    assert report.passed and report["gradient at a random control"].measured < 1e-13, report


@pytest.mark.parametrize(
    ("name", "caught_by"), [("derivative", "adjoint equation"), ("curvature", "second derivative")]
)
def test_a_fault_in_it_does_not(monkeypatch, name, caught_by):
    right = getattr(Exponential, name)
    monkeypatch.setattr(Exponential, name, lambda *given: fd.Constant(1.01) * right(*given))
    assert checked(PROBLEM, bent())[caught_by].verdict == "FAIL"


@pytest.mark.ranks
@pytest.mark.parametrize("rho", [1e-3, 1e-8], ids=["plain steps", "descent"])
def test_it_is_part_of_j_and_keeps_the_state_down(rho):
    problem, mesh = PROBLEM.replace(rho=rho), bent(12)
    found, without = solve(problem, mesh), solve(problem.replace(costs=()), mesh)
    assert any(step.kind == "barrier" for step in found.history) == (rho < 1e-3)

    def cost(solution):
        return 0.5 * fd.assemble(fd.exp(solution.state - 0.4) * fd.dx(degree=5))

    z = found.control
    penalty = fd.assemble((rho / 2 * z**2 + problem.mu * abs(z)) * fd.dx)
    assert found.objective == pytest.approx(found.tracking_error**2 / 2 + cost(found) + penalty)
    assert found.objective < without.objective + cost(without) and cost(found) < cost(without)
