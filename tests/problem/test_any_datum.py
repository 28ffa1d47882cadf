"""Any Function is a datum, and anything that holds a number is one."""

from dataclasses import replace

import firedrake as fd
import meshio
import numpy as np
import pytest
from cases import rod, solve, values
from jitter import jitter

import stcontrol as stc
from stcontrol import plotting
from stcontrol.mesh.domain import Domain
from stcontrol.optimality.mesh_data import MeshData


def bent(n=6, comm=fd.COMM_WORLD):
    return jitter(stc.box_mesh(n, (1,), comm=comm), n)


def plane(mesh):
    x, t = fd.SpatialCoordinate(mesh)
    return 1 + 2 * x - 3 * t


def scalar(*element, **options):
    return lambda m: fd.Function(fd.FunctionSpace(m, *element, **options)).interpolate(plane(m))


def vector(mesh):
    return fd.Function(fd.VectorFunctionSpace(mesh, "P", 1)).interpolate(
        fd.as_vector([7, plane(mesh)])
    )


def mixed(mesh):
    both = fd.Function(fd.VectorFunctionSpace(mesh, "P", 1) * fd.FunctionSpace(mesh, "P", 1))
    both.sub(0).assign(vector(mesh))
    both.sub(1).interpolate(plane(mesh))
    return both


def restricted(mesh):
    space = fd.RestrictedFunctionSpace(fd.FunctionSpace(mesh, "P", 1), boundary_set=[1, 2])
    return fd.Function(space, name="f").interpolate(plane(mesh))


def hermite(mesh):
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    return fd.project(plane(mesh), fd.FunctionSpace(mesh, "Hermite", 3), solver_parameters=options)


def at_quadrature_points(mesh):
    element = fd.FiniteElement("Quadrature", mesh.ufl_cell(), 2, quad_scheme="default")
    return scalar(element)(mesh)


FUNCTIONS = {
    "component": lambda m: vector(m).sub(1),
    "part of a mixed one": lambda m: mixed(m).sub(1),
    "component of a part": lambda m: mixed(m).sub(0).sub(1),
    "split": lambda m: fd.split(mixed(m))[1],
    "restricted": restricted,
    "iso": scalar("P", 1, variant="iso"),
    "Hermite": hermite,
    "CR": scalar("CR", 1),
    "trace": scalar("HDiv Trace", 0),
    "quadrature": at_quadrature_points,
}


@pytest.mark.slow
@pytest.mark.ranks
@pytest.mark.parametrize("kind", FUNCTIONS)
def test_any_scalar_function_is_a_datum_on_its_own_mesh_and_on_others(kind):
    domain = Domain.of(mesh := bent())
    data = MeshData(domain)
    exact = data.at_centres("mu", lambda x, t: 1 + 2 * x[0] - 3 * t, data.cells)
    for source in (mesh, stc.box_mesh(4, (1,)), bent(3, fd.COMM_SELF)):
        datum = rod(target=FUNCTIONS[kind](source)).target
        assert data.means("mu", datum, data.cells) == pytest.approx(exact, abs=1e-8)


@pytest.mark.ranks
def test_vectors_and_matrices_of_any_element():
    domain, omega = Domain.of(jitter(stc.box_mesh(2), 2)), fd.UnitSquareMesh(3, 3)
    matrix, arrow = np.array([[2, 0.5], [0.5, 1]]), np.array([1.0, 2.0])
    flow = fd.Function(fd.FunctionSpace(omega, "RT", 1)).interpolate(fd.Constant(arrow))
    assert np.allclose(values(MeshData(domain)("velocity", flow, kind="vector")), arrow)
    for source in (omega, stc.box_mesh(3)):
        space = fd.TensorFunctionSpace(source, "P", 1, shape=(2, 2), symmetry=True)
        given = fd.Function(space).interpolate(fd.Constant(matrix))
        assert np.allclose(values(MeshData(domain)("diffusion", given, kind="tensor")), matrix)


@pytest.mark.ranks
def test_a_wall_value_that_jumps_does_not_depend_on_the_ranks():
    def objective(mesh):
        return solve(rod(boundary=stc.Dirichlet(scalar("DG", 0)(mesh))), mesh).objective

    assert objective(bent()) == pytest.approx(objective(bent(comm=fd.COMM_SELF)), rel=1e-9)


def test_a_flux_on_the_facets_is_used_as_it_is():
    mesh = stc.box_mesh(4, (1,))
    steps = fd.Function(fd.FunctionSpace(mesh, "HDiv Trace", 0))
    steps.interpolate(fd.conditional(fd.SpatialCoordinate(mesh)[1] < 0.5, 1, 3))
    first, second = (
        solve(rod(boundary=stc.Neumann(flux)), mesh).objective
        for flux in (steps, lambda x, t: fd.conditional(t < 0.5, 1, 3))
    )
    assert first == pytest.approx(second, rel=1e-9)


@pytest.mark.ranks
def test_paraview_gets_fields_in_any_order(folder):
    solution = solve(rod(), mesh := bent())
    for extra in (restricted(mesh), vector(mesh).sub(1)):
        solution.save_vtk(folder / "a.vtu", extra=[extra])
        file = meshio.read(folder / "a.vtu")
        assert file.point_data[extra.name()] == pytest.approx(1 + file.points @ [2, -3, 0])
    with pytest.raises(stc.InputError, match="interpolate it into scalar P1"):
        plotting.cut(FUNCTIONS["iso"](mesh))


def test_data_that_cannot_be_used_are_refused_by_name():
    mesh = stc.box_mesh(4, (1,))
    cloud = fd.Function(fd.FunctionSpace(fd.VertexOnlyMesh(mesh, [[0.5, 0.5]]), "DG", 0))
    for target, cause in (
        (cloud, "target has values at scattered points"),
        (fd.Cofunction(Domain.of(mesh).p1.dual()), "target: expected a number.*Cofunction"),
        (lambda x, t: sum(fd.sin(k * t) for k in range(1, 1200)), "target is nested.*Sampled"),
    ):
        with pytest.raises(stc.InputError, match=cause):
            solve(rod(target=target), mesh)


@pytest.mark.parametrize(
    "reaction", [lambda u: abs(u) ** 0.5 * u, lambda u: fd.max_value(u, 0) ** 1.5]
)
def test_a_reaction_without_derivatives_is_named(reaction):
    """Whether the first derivative is NaN already depends on what the compiler cancels."""
    errors = stc.InputError, stc.ConvergenceError
    with pytest.raises(
        errors, match=r"reaction.*derivative .*NaN.* at (u = 0|the initial)"
    ) as error:
        solve(rod(reaction=reaction, bounds=(None, None)), stc.box_mesh(32, (1,)))
    assert "round-off" not in str(error.value) and "linear solver" not in str(error.value)


def in_r(value):
    return fd.Function(fd.FunctionSpace(fd.UnitIntervalMesh(2), "R", 0), val=value)


@pytest.mark.parametrize("held", [fd.Constant, in_r, np.float32, np.longdouble, np.array])
def test_anything_that_holds_a_number_is_one(held, tmp_path):
    def run(k):
        mesh = stc.box_mesh(k(4) if k in (fd.Constant, in_r) else 4, (k(2),), k(0.5))
        problem = rod(
            rho=k(2**-10),
            bounds=(k(-4), k(np.inf)),
            diffusion=k(0.5),
            velocity=[k(0.25)],
            terminal_target=k(1),
            terminal_weight=k(2),
        )
        (solution,) = stc.sparsity_path(problem, mesh, [k(2**-8)], rtol=k(2**-30), progress=False)
        solution.save(tmp_path / "a.h5", for_firedrake=False)
        plotting.cut(solution.state, k(0.25), limits=(k(0), k(1)))
        plotting.line(solution.state, (k(0), k(0)), (k(1), k(0.5)))
        return solution.objective, solution.parameters["rho"], *solution.at_time(k(0.25)).state

    assert run(held) == pytest.approx(run(float), rel=1e-9)


def test_a_constant_is_read_anew_in_each_solve():
    rho, speed, mesh = fd.Constant(1), fd.Constant(0), stc.box_mesh(4, (1,))
    problem = replace(rod(rho=rho, velocity=[speed]), mu=0)
    rho.assign(1e-3)
    speed.assign(0.25)
    assert solve(problem, mesh).objective == pytest.approx(
        solve(rod(mu=0, velocity=[0.25]), mesh).objective
    )
    rho.assign(-1)
    with pytest.raises(stc.InputError, match="rho=-1: must be positive"):
        solve(problem, mesh)
