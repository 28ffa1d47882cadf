"""The closed forms equal the forms that state them, and leave all else to those."""

import firedrake as fd
import numpy as np
import pytest
from cases import rod, solve
from fast_paths import distance

import stcontrol as stc
from stcontrol.backend.versions import HAS_KNOWN_TABLES
from stcontrol.mesh.domain import Domain
from stcontrol.mesh.jitter import jitter
from stcontrol.optimality import closed_forms, system, terms
from stcontrol.optimality.jacobian import Jacobian

pytestmark = pytest.mark.skipif(not HAS_KNOWN_TABLES, reason="this release uses the forms alone")

MESHES = {
    "plane": lambda: jitter(stc.box_mesh((7, 5), (2,), 3), 7),
    "cylinder": lambda: stc.cylinder_mesh(fd.UnitDiskMesh(1), 2, [0.5, 0.3, 0.8, 0.4]),
    "idle ranks": lambda: stc.box_mesh(1, (1,)),
}
FURTHER = {
    "reaction": lambda u: u**5 / (3 + u**2) - fd.exp(fd.Constant(0.3)) * u + 1,
    "observation_region": lambda x, t: t < 0.6,
    "terminal_target": 1,
    "boundary": stc.Robin(2, 1),
}


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("name", "changes"), [*((name, {}) for name in MESHES), ("plane", FURTHER)]
)
def test_each_equals_its_form(monkeypatch, name, changes):
    problem = rod(**{"diffusion": 0.3, "initial": 0.5, "boundary": stc.Dirichlet(1)} | changes)
    domain = Domain.of(MESHES[name]())
    fast = system.System(problem, domain, scheme := "upwind" if changes else "consistent")
    monkeypatch.setattr(system, "closed_forms", lambda k: None)
    plain = system.System(problem, domain, scheme)
    assert fast.closed and not plain.closed
    random = np.random.default_rng(domain.comm.rank)
    values, step = random.normal(size=fast.values.shape), random.normal(size=domain.owned)
    gain = random.random(len(fast.z))
    for k in (fast, plain):
        k.move_to(values)
        k.hold(k.z.copy(), gain)
        k.stays_linear(step, 0.7)
    found, expected = fast.residual(), plain.residual()
    assert domain.largest(found - expected) <= 1e-13 * domain.largest(expected)
    assert fast._straying[0]() == pytest.approx(plain._straying[0](), rel=1e-12)
    jacobians = Jacobian(fast, {}), Jacobian(plain, {})
    for damping in ((0, 0), (0.7, 0.2)):
        assert distance(*(k.assemble(7, damping) for k in jacobians)) < 1e-13


@pytest.mark.parametrize(
    "changes",
    [
        {"reaction": lambda u: abs(u) * u},
        {"reaction": lambda u: fd.conditional(u > 0, u, 0)},
        {"reaction": lambda u: (1 + u**2) ** 1.5},
        {"reaction": lambda u, x, t: x[0] * u},
        {"reaction": lambda u, x, t: u + t},
        {"velocity": [1]},
    ],
)
def test_other_equations_have_none(changes):
    k = system.Coefficients(rod(**changes), Domain.of(stc.box_mesh(2, (1,))))
    assert closed_forms.closed_forms(k) is None


def test_verify_finds_a_fault_in_them(monkeypatch):
    right = closed_forms._rule
    monkeypatch.setattr(closed_forms, "_rule", lambda *k: right(*k) * [1.001, 1, 1, 1])
    report = stc.verification.verify(rod(), stc.box_mesh(8, (1,)), progress=False)
    assert report["second derivative"].verdict == "FAIL"
    assert report["control formula"].verdict == "FAIL"


@pytest.mark.ranks
@pytest.mark.parametrize("offset", [0, 1e4])
def test_j_is_that_of_its_form_even_where_its_terms_cancel(offset):
    shift, wave = fd.Constant(offset), rod().target
    changes = {"initial": shift, "boundary": stc.Dirichlet(shift), "reaction": None}
    problem, mesh = rod(target=lambda x, t: shift + wave(x, t), **changes), MESHES["plane"]()
    found, k = solve(problem, mesh), system.Coefficients(problem, Domain.of(mesh))
    expected = fd.assemble(terms.tracking(k.components[0], found.state))
    assert found.tracking_error**2 / 2 == pytest.approx(expected, rel=1e-12)
