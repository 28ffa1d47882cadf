"""The projection, and the generalised derivative against finite differences."""

import functools

import firedrake as fd
import numpy as np
import pytest
from cases import cell_means, floats, rod
from hypothesis import example, given
from hypothesis import strategies as st
from jitter import jitter

import stcontrol as stc
from stcontrol.mesh.domain import Domain
from stcontrol.optimality.coefficients import Coefficients
from stcontrol.optimality.controls.penalty import Penalty
from stcontrol.optimality.jacobian import Jacobian
from stcontrol.optimality.system import System


@functools.cache
def line_of_cells():
    return Domain(stc.box_mesh((50, 1), (1,)))


def project(p_mean, **changes):
    return Coefficients(rod(**changes), line_of_cells()).control.penalty.linearised(p_mean)


bound = st.one_of(floats(-5, 5), st.sampled_from([0.0]))
bounds = st.tuples(bound, bound, st.booleans(), st.booleans()).map(
    lambda b: (-np.inf if b[2] else min(b[:2]), np.inf if b[3] else max(b[:2]))
)


@given(floats(1e-8, 1), floats(0, 2), bounds)
@example(1e-8, 0, (-np.inf, np.inf))
@example(0.5, 1, (1, 3))
def test_projection_minimises_the_cost_of_each_cell(rho, mu, bounds):
    p = np.linspace(-4, 4, 100)
    z = project(p, rho=rho, mu=mu, bounds=bounds).z
    assert np.all((bounds[0] <= z) & (z <= bounds[1]))
    if bounds[0] <= 0 <= bounds[1]:
        assert np.all(z[np.abs(p) <= mu] == 0.0)

    def cost(z):
        return p * z + rho / 2 * z**2 + mu * np.abs(z)

    for rival in (0 * z, z + 1e-2, z - 1e-2, 0.99 * z, 1.01 * z):
        assert np.all(cost(z) <= cost(np.clip(rival, *bounds)) + 1e-13 * (1 + np.abs(p * z)))


def test_zero_adjoint_is_inactive_only_without_sparsity():
    zero = np.zeros(100)
    assert set(project(zero, rho=0.5, mu=0, bounds=(0, 1)).slope) == {2}
    assert set(project(zero, rho=0.5, mu=1e-9).slope) == {0}
    assert set(project(zero, rho=0.5, mu=0, bounds=(0, 0)).slope) == {0}


def derivative_error(d, scheme):
    """Compare Newton's matrix with central differences, at a point with all five sets."""
    boundary = {1: stc.Dirichlet(1), 2: stc.Robin(lambda x, t: 1 + t, 2)}
    if d == 2:
        boundary |= {3: stc.Neumann(1), 4: stc.Neumann()}
    problem = rod(reaction=fd.exp, boundary=boundary, initial=1, rho=0.1, mu=0.1, bounds=(-2, 3))
    system = System(problem, Domain(jitter(stc.box_mesh(5, (1,) * d), 5)), scheme)
    point, direction = np.random.default_rng(1).normal(size=(2, *system.pinned.shape))
    direction[system.pinned] = 0

    def at(step):
        system.move_to(point + step * direction)
        return system.residual(), *system.iterate.control[:2]

    (ahead, _, slope_ahead), (behind, _, slope_behind), (_, z, _) = at(1e-6), at(-1e-6), at(0)
    assert np.array_equal(slope_ahead, slope_behind), "a kink lies between the two points"
    assert {-2, 0, 3} < set(z) and np.any((z > -2) & (z < 0)) and np.any((z > 0) & (z < 3))
    matrix = Jacobian(system, {}).assemble()
    x, product = matrix.createVecs()
    x.array[:] = direction.ravel()
    matrix.mult(x, product)
    return np.linalg.norm((ahead - behind).ravel() / 2e-6 - product.array) / product.norm()


@pytest.mark.parametrize("scheme", ["paper", "consistent"])
@pytest.mark.parametrize("d", [1, 2])
def test_derivative_agrees_with_finite_differences(d, scheme):
    assert derivative_error(d, scheme) < 1e-8


def test_finite_differences_catch_a_missing_second_derivative(monkeypatch):
    reaction = Coefficients.whole_reaction
    monkeypatch.setattr(
        Coefficients,
        "whole_reaction",
        lambda self, u: reaction(self, u)._replace(hessian=[[[0 * u]]]),
    )
    assert derivative_error(1, "paper") > 1e-4


def test_finite_differences_catch_a_slope_on_the_active_sets(monkeypatch):
    def everywhere(penalty, p, right=Penalty.linearised):
        return right(penalty, p)._replace(slope=1 / penalty.rho + 0 * p)

    monkeypatch.setattr(Penalty, "linearised", everywhere)
    assert derivative_error(1, "paper") > 1e-4


@pytest.mark.parametrize("scheme", ["paper", "consistent"])
def test_pins(scheme):
    problem = rod(initial=2, boundary={1: stc.Dirichlet(1), 2: stc.Neumann()})
    system = System(problem, Domain(stc.box_mesh(4, (1,))), scheme)
    x, t = system.domain.vertices().T
    in_time = scheme == "paper"
    assert np.array_equal(system.pinned[:, 0], (x == 0) | (in_time & (t == 0)))
    assert np.array_equal(system.pinned[:, 1], (x == 0) | (in_time & (t == 1)))
    start, is_pinned = system.whole_values[:, 0], system.pinned[:, 0]
    assert np.array_equal(start[is_pinned], np.where(x == 0, 1, 2)[is_pinned])
    assert set(start[~is_pinned]) == {2}  # The offset is the initial value.


def test_the_control_follows_the_cell_mean_of_the_adjoint():
    system = System(rod(rho=0.5, mu=0, bounds=(None, None)), line_of_cells(), "consistent")
    system.move_to(np.random.default_rng(0).normal(size=system.pinned.shape))
    adjoint = fd.Function(system.domain.p1, val=system.iterate.p.copy())
    assert system.iterate.z == pytest.approx(-2 * cell_means(adjoint))
