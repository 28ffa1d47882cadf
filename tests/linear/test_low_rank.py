"""Actuators with a small ρ take few steps, and no rescue."""

import firedrake as fd
import numpy as np
import pytest
from cases import bent, on_ranks, pair, rod, solve
from kinds import HEATERS
from problems.heated_tumour import disc_mesh, heated_tumour

import stcontrol as stc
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
def test_the_steps_stay_few_as_rho_falls(mesh, rho, capsys):
    found = stc.solve(tumour(rho), mesh, scheme="consistent", rtol=1e-7)
    assert "MUMPS" not in capsys.readouterr().out
    assert len(found.history) <= 4
    assert found.objective == pytest.approx(direct(rho, mesh).objective, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("key", ["mg_coarse_pc_type", "mg_levels_pc_type", "pc_type"])
def test_a_users_preconditioner_gets_a_matrix_that_stands_in_for_the_terms(mesh, key):
    found = solve(tumour(1e-2), mesh, scheme="consistent", solver_parameters={key: "bjacobi"})
    assert found.objective == pytest.approx(direct(1e-2, mesh).objective, rel=1e-5)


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
    assert kept._varies == (case == "kinked")
