"""What is computed on arrays equals its form."""

import firedrake as fd
import pytest
from cases import bent, lump, rod, solve, values

import stcontrol as stc
from stcontrol.mesh.calculus import time_derivative
from stcontrol.mesh.domain import Domain
from stcontrol.mesh.functions import field
from stcontrol.optimality.component import Component
from stcontrol.optimality.mesh_data import MeshData
from stcontrol.problem.problem import parts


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
