"""The closed forms equal the forms that state them, and leave all else to those."""

import firedrake as fd
import numpy as np
import pytest
from cases import bent, checked, lump, pair, rod, solve, values
from fast_paths import distance
from jitter import jitter

import stcontrol as stc
from stcontrol.backend import native
from stcontrol.backend.versions import HAS_KNOWN_TABLES
from stcontrol.mesh.calculus import time_derivative
from stcontrol.mesh.domain import Domain
from stcontrol.mesh.functions import field
from stcontrol.optimality import closed_forms, lanes, system, terms
from stcontrol.optimality.component import Component
from stcontrol.optimality.jacobian import Jacobian
from stcontrol.optimality.mesh_data import MeshData
from stcontrol.problem.problem import parts

pytestmark = pytest.mark.skipif(not HAS_KNOWN_TABLES, reason="this release uses the forms alone")

PLAIN = rod(diffusion=0.3, initial=0.5, boundary=stc.Dirichlet(1))
FURTHER = PLAIN.replace(
    reaction=lambda u, x, t: (
        (1 + x[0] * t) * fd.exp(-2 / (3 + u**2)) + fd.conditional(u > 0.2, abs(u) * u, 0.04)
    ),
    initial=lambda x: 1e3 * x[0],
    target=lambda x, t: 1e3 * x[0] + t,
    velocity=[0.7],
    observation_region=lambda x, t: t < 0.6,
    terminal_target=lambda x: 1e3 * x[0],
    boundary=stc.Robin(2, 1),
)


def plane():
    return jitter(stc.box_mesh((7, 5), (2,), 3), 7)


ON_WALLS = rod(boundary=stc.Robin(3, 1), control=stc.WallControl([1, 2], gain=2))
LAWS = {
    "capacity": lambda u, x, t: 5e3 + u * (1 + t) + fd.sin(u),
    "diffusion": lambda u: 2 + fd.tanh(fd.cos(u) ** 3),
    "velocity": lambda u: [fd.sin(u)],
}
COUPLED_LAWS = {
    "capacity": [7, lambda u: 2 + fd.sin(u[0] * u[1])],
    "diffusion": [lambda u: fd.exp(fd.cos(u[0] + 2 * u[1])), lambda x, t: 1 + x[0]],
    "velocity": [lambda u: [u[0] * u[1]], [0.3]],
    "boundary": stc.Dirichlet(0.3),
}
CASES = {
    "plane": (PLAIN, plane, "consistent"),
    "cylinder": (PLAIN, lambda: stc.cylinder_mesh(fd.UnitDiskMesh(1), 2, [0.5, 0.3, 1.2]), "paper"),
    "idle ranks": (PLAIN, lambda: stc.box_mesh(1, (1,)), "consistent"),
    "further terms": (FURTHER, plane, "upwind"),
    "walls": (ON_WALLS, lambda: stc.cylinder_mesh(lump(3, 2), 2, 3), "consistent"),
    "moving walls": (ON_WALLS, bent, "upwind"),
    "system": (pair(1e-3), bent, "consistent"),
    "laws": (FURTHER.replace(**LAWS), plane, "upwind"),
    "laws in a system": (pair(1e-3).replace(**COUPLED_LAWS), bent, "consistent"),
}


@pytest.mark.ranks
@pytest.mark.parametrize("name", CASES)
def test_each_equals_its_form(monkeypatch, name):
    problem, mesh, scheme = CASES[name]
    domain = Domain.of(mesh())
    fast = system.System(problem, domain, scheme)
    monkeypatch.setattr(system, "closed_forms", lambda k: None)
    plain = system.System(problem, domain, scheme)
    random = np.random.default_rng(domain.comm.rank)
    values = random.normal(size=fast.pinned.shape) * fast.units
    step = random.normal(size=len(values)) * fast.sizes
    slope = random.random(len(fast.iterate.z))
    for k in (fast, plain):
        k.move_to(values)
        k.hold(k.iterate.control._replace(slope=slope))
        k.stays_linear(step)
    found, expected = (k.residual() / fast.equation_units for k in (fast, plain))
    assert domain.largest(found - expected) <= 1e-12 * domain.largest(expected)
    found, expected = (k._nonlinearity.measures[0]() for k in (fast, plain))
    assert found == pytest.approx(expected, rel=1e-10)
    jacobians = Jacobian(fast, {}), Jacobian(plain, {})
    for damping in ((0, 0), (0.7, 0.2)):
        assert distance(*(k.assemble(7, damping) for k in jacobians)) < 1e-12
    for share in fast._share, jacobians[0]._share:
        assert not share.rest.integrals_by_type("cell")
        assert share.rest.empty() or problem is not ON_WALLS


@pytest.mark.parametrize("factor", [1, 2], ids=["a new term", "a changed term"])
def test_a_term_that_they_do_not_know_is_not_left_out(monkeypatch, factor):
    """The planted terms add a linear reaction, and multiply the diffusion."""
    mesh, cubic = bent(12), rod().reaction
    expected = solve(rod(diffusion=factor, reaction=lambda u: cubic(u) + 3 * u), mesh, rtol=1e-9)

    def planted(c, u, v, right=terms.diffusion):
        return factor * right(c, u, v) + 3 * u * v * c.dx

    monkeypatch.setattr(terms, "diffusion", planted)
    found = solve(rod(), mesh, rtol=1e-9)
    assert found.objective == pytest.approx(expected.objective, rel=1e-9)
    assert len(found.history) == len(expected.history)
    assert system.System(rod(), Domain.of(mesh), "consistent")._share


def test_a_reaction_with_a_function_that_varies_in_a_cell_has_none():
    mesh = stc.box_mesh(2, (1,))
    rate = fd.Function(fd.FunctionSpace(mesh, "P", 1))
    k = system.Coefficients(rod(reaction=lambda u: rate * u), Domain.of(mesh))
    assert closed_forms.closed_forms(k) is None


@pytest.mark.parametrize("size", [1e-3, 1e-6])
def test_verify_finds_a_fault_in_them(monkeypatch, size):
    right = native.quadrature
    monkeypatch.setattr(native, "quadrature", lambda *k: right(*k) * [1 + size, 1, 1, 1])
    monkeypatch.setattr(lanes, "nodes", lanes.nodes.__wrapped__)
    report = checked(rod(), stc.box_mesh(8, (1,)), "derivatives", "control formula")
    assert report["second derivative"].verdict == report["control formula"].verdict == "FAIL"
    assert "NOT CHECKED" not in {check.verdict for check in report.checks}, report


@pytest.mark.ranks
def test_j_is_that_of_its_form_even_where_its_terms_cancel():
    problem = rod(target=lambda x, t: t * fd.sin(fd.pi * x[0]), rho=1e-9, mu=0, bounds=(None, None))
    found = solve(problem, mesh := bent(24))
    x, t = fd.SpatialCoordinate(mesh)
    expected = fd.assemble((found.state - problem.target([x], t)) ** 2 * fd.dx(degree=5))
    assert expected < 1e-5 and found.tracking_error**2 == pytest.approx(expected, rel=1e-12)


def leaning(d):
    """A mesh that is no box, in SI units, whose walls move."""
    base = lump(3 if d < 3 else 2, d) if d > 1 else fd.UnitIntervalMesh(5)
    mesh = stc.cylinder_mesh(base, 1800, [500, 300, 1000])
    points = mesh.coordinates.dat.data
    points[:, :-1] *= 0.05 * (1 + points[:, -1:] / 4000)
    return mesh


@pytest.mark.ranks
@pytest.mark.parametrize("d", [1, 2, 3])
def test_volumes_rates_and_walls_on_arrays_equal_their_forms(d):
    domain = Domain.of(mesh := leaning(d))
    nodal = 300 + domain.scattered(domain.owned_vertices())
    u, w = field(domain.p1, nodal), fd.TestFunction(fd.VectorFunctionSpace(mesh, "DG", 0, dim=2))
    volumes, changes = values(fd.assemble((w[0] + time_derivative(u) * w[1]) * fd.dx)).T
    assert domain.cell_volumes() == pytest.approx(volumes, rel=1e-12, abs=0)
    assert domain.cell_rates(nodal) == pytest.approx(changes / volumes, abs=1e-12)
    c = Component(parts(stc.Problem(target=1, rho=1, boundary=stc.Robin(7)))[0], MeshData(domain))
    form = c.on_wall(c.walls[0], fd.Constant(7) * fd.TestFunction(domain.p1))
    found = c._wall_load(c.walls[0], fd.Constant(7))
    assert found == pytest.approx(values(fd.assemble(form)), rel=1e-11, abs=0)


def test_newtons_method_on_the_papers_problem_leaves_nothing_to_firedrake():
    fast = system.System(stc.examples.moving_target(), Domain.of(stc.box_mesh(2)), "consistent")
    (jacobian := Jacobian(fast, {})).assemble()
    assert fast._share.rest.empty() and jacobian._share.rest.empty()


@pytest.mark.ranks
@pytest.mark.parametrize(
    "reaction",
    [
        lambda u: 1e-4 * (u - 300) ** 3,
        lambda u: 1e-4 * (u - 299) ** 3,
        lambda u, x, t: u - 300 + fd.max_value(t - 0.5, 0),
    ],
    ids=["at rest", "not at rest", "at rest in the first cells"],
)
def test_a_cold_start_has_the_residual_of_the_forms(monkeypatch, reaction):
    problem = rod(reaction=reaction, initial=300, target=301, boundary=stc.Dirichlet(300))
    fast = system.System(problem, Domain.of(bent(6)), "consistent")
    monkeypatch.setattr(system, "closed_forms", lambda k: None)
    plain = system.System(problem, fast.domain, "consistent")
    assert fast.cold_residual == pytest.approx(plain.cold_residual, rel=1e-10, abs=1e-15)
