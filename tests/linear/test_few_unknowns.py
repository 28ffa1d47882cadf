"""Actuators with a small ρ are eliminated, and need no direct solver."""

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse
from cases import bent, on_ranks, pair, rod, solve
from firedrake.petsc import PETSc
from hypothesis import given
from hypothesis import strategies as st
from kinds import HEATERS
from problems.heated_tumour import disc_mesh, heated_tumour

import stcontrol as stc
from stcontrol.linear import plan, woodbury
from stcontrol.linear.low_rank import Factor, LowRank
from stcontrol.mesh.domain import Domain
from stcontrol.optimality.jacobian import Jacobian
from stcontrol.optimality.system import System

pytestmark = pytest.mark.filterwarnings("ignore:J may be inaccurate", "ignore:.*alternates")


def tumour(rho):
    """In kelvin, with a perfusion that rises with the temperature."""
    return heated_tumour(rho).replace(
        reaction=lambda u: 5e-4 * (u - 310) + 2e-6 * (u - 310) ** 3,
        initial=310,
        boundary=stc.Dirichlet(310),
        target=316,
    )


@pytest.fixture(scope="module")
def mesh():
    return disc_mesh(3, 8)


def direct(rho, mesh):
    options = {"scheme": "consistent", "rtol": 1e-8, "solver_parameters": {"pc_type": "lu"}}
    return solve(tumour(rho), mesh, **options)


@pytest.mark.slow
@pytest.mark.parametrize("rho", on_ranks([1e-7, 1e-9], three=[1e-9]))
def test_the_iterations_stay_few_as_rho_falls(mesh, rho, capsys):
    found = stc.solve(tumour(rho), mesh, scheme="consistent", rtol=1e-7)
    assert "MUMPS" not in capsys.readouterr().out
    assert 1 < max(step.linear_iterations for step in found.history) <= 30
    assert found.objective == pytest.approx(direct(rho, mesh).objective, rel=1e-6)


def test_without_room_for_the_responses_the_multigrid_goes_on(mesh, monkeypatch):
    monkeypatch.setattr(woodbury, "MOST_RESPONSES", 0)
    found = solve(tumour(1e-6), mesh, scheme="consistent", rtol=1e-7)
    assert max(step.linear_iterations for step in found.history) > 30
    assert found.objective == pytest.approx(direct(1e-6, mesh).objective, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("key", ["mg_coarse_pc_type", "mg_levels_pc_type", "pc_type"])
def test_a_users_preconditioner_gets_a_matrix_that_stands_in_for_the_terms(mesh, key):
    found = solve(tumour(1e-2), mesh, scheme="consistent", solver_parameters={key: "bjacobi"})
    assert found.objective == pytest.approx(direct(1e-2, mesh).objective, rel=1e-5)


@pytest.mark.parametrize("has_few", [False, True])
def test_only_few_unknowns_are_eliminated_and_before_the_rescue(has_few):
    found = plan.plans(plan.Facts(3, 1, 0.01, room=0, has_few_unknowns=has_few), {})
    assert [k.eliminates for k in found] == [False, *[True, False] * has_few, False]
    assert found[0].is_trial == has_few and found[-1].is_rescue


@pytest.fixture(scope="module")
def jacobian():
    return Jacobian(System(rod(), Domain.of(bent(6)), "consistent"), {})


@pytest.mark.ranks
@given(st.integers(0, 2**16), st.lists(st.integers(1, 5), min_size=1, max_size=2))
def test_with_an_exact_cycle_the_formula_is_exact_for_any_weights(jacobian, seed, widths):
    """The weights and the factor of the adjoint equation change between the solves."""
    matrix = jacobian.assemble(2.0)
    comm, owned = matrix.comm.tompi4py(), matrix.local_size[0] // 2
    shared, own = np.random.default_rng(seed), np.random.default_rng([seed, comm.rank])
    inner = PETSc.KSP().create(comm)
    solver = woodbury.Woodbury(matrix.copy(), 2.0, inner, {"ksp_type": "fgmres", "ksp_rtol": 1e-7})
    cycle = inner.getPC()
    cycle.setOperators(solver.matrix)
    cycle.setType("lu")
    cycle.setFactorSolverType("mumps")
    bases = [scipy.sparse.csr_array(own.random((owned, k))) for k in widths]
    factors = [[Factor(basis, own.random(owned) < 0.8) for _ in range(2)] for basis in bases]
    for weight in (2.0, 50.0, 0.1):
        terms = []
        for k, sides in zip(widths, factors, strict=True):
            weights = shared.random((k, k + 1)) * (shared.random((k, 1)) < 0.6)
            terms.append(LowRank(0, 1, *sides, scipy.sparse.csr_array(weights), comm))
        solver.take(jacobian.assemble(weight), terms, weight, None)
        solution, load = matrix.createVecs()
        load.array[:] = own.normal(size=2 * owned)
        solver.ksp.solve(load, solution)
        assert solver.ksp.is_converged and solver.ksp.its == 1
    solver.free()


LINEAR = {"reaction": lambda u: 2 * u, "initial": 0.1, "state_bounds": (-0.1, 0.2)} | HEATERS
CASES = {
    "linear": rod(**LINEAR),
    "system": pair(
        1e3, reaction=None, state_bounds=[(None, 0.4), (-1, 2e3)], control=HEATERS["control"]
    ),
    "kinked": rod(**LINEAR | {"reaction": lambda u: fd.max_value(u, 0)}),
}


@pytest.mark.parametrize("case", on_ranks(CASES, three=["linear"]))
def test_a_matrix_that_is_kept_follows_the_bounds_and_the_weight(case):
    system = System(CASES[case], Domain.of(bent(6)), "consistent")
    kept, rng = Jacobian(system, {}), np.random.default_rng(system.comm.rank)
    for weight in 1.0, 30.0, 0.2:
        system.bounds.hold(1.0, 1e4 * rng.random(len(system.bounds.nodes)))
        system.move_to(rng.normal(size=system.pinned.shape) * system.units)
        matrix, difference = kept.assemble(weight), Jacobian(system, {}).assemble(weight)
        difference.axpy(-1, matrix)
        assert difference.norm() < 1e-13 * matrix.norm()
    assert kept._bounded.version == (3 if case == "kinked" else 1)
