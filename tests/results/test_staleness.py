"""Results stay as they are, and nothing that is kept outlives what it was made from."""

import firedrake as fd
import meshio
import numpy as np
import pytest
from cases import contents, rod, solve, values
from jitter import jitter

import stcontrol as stc
from stcontrol import plotting

pytestmark = pytest.mark.ranks


def bent():
    return jitter(stc.box_mesh(8, (1,)), 8)


def mark(mesh, edge, family="DG"):
    """Give the cells left of `edge`, or the walls below it, the marker 9."""
    x, t = fd.SpatialCoordinate(mesh)
    side = fd.And(abs(x - 0.5) > 0.499, t < fd.Constant(edge))
    where = x < fd.Constant(edge) if family == "DG" else side
    flags = fd.Function(fd.FunctionSpace(mesh, family, 0)).interpolate(fd.conditional(where, 1, 0))
    mesh.mark_entities(flags, 9)
    return mesh


def everything(solution, problem, folder):
    other = stc.box_mesh(5, (1,))
    solution.save(folder / "a.h5")
    solution.save_vtk(folder / "a.vtu")
    with fd.CheckpointFile(str(folder / "a.h5"), "r") as file:
        stored = file.load_function(file.load_mesh(), "state")
    cut = solution.at_time(0.3)
    return contents(stc.load(folder / "a.h5")), [
        *(values(solution.target), cut.points, cut.state, cut.target),
        meshio.read(folder / "a.vtu").points,
        [fd.assemble(stored * fd.dx), fd.assemble(stored * fd.dx(9))],
        values(stc.error_indicator(problem, solution)),
        plotting.line(solution.state, (0, 0), (1, 1)).lines[0].get_ydata(),
        [solve(rod(target=solution.state), other).objective],
        [solve(rod(), other, initial_guess=solution).history[0].residual],
    ]


def test_a_solution_outlasts_changes_to_its_mesh_and_its_data(folder):
    mesh, height = mark(bent(), 0.5), fd.Constant(2)
    shape = fd.Function(fd.FunctionSpace(mesh, "P", 1)).assign(1)
    problem = rod(target=lambda x, t: height * shape * t, rho=height, mu=0, control_region=9)
    first, second = (solve(problem, mesh) for _ in range(2))
    assert first.state.function_space().mesh() is mesh
    _, arrays = everything(first, rod(control_region=9), folder)
    digest = contents(second)  # Under MPI two solves may differ in their last bits.
    height.assign(5)
    shape.assign(3)
    mark(mesh, 0.8).coordinates.dat.data[:] *= 2
    later_digest, later = everything(second, rod(control_region=9), folder)
    assert later_digest == digest and second.parameters["rho"] == 2
    for before, after in zip(arrays, later, strict=True):
        assert np.allclose(before, after, rtol=1e-10, atol=1e-14)


@pytest.mark.parametrize("build", [lambda: stc.box_mesh(8, (1,)), bent])
def test_new_cell_markers_reach_the_refined_mesh(build):
    def objective(mesh):
        return solve(rod(control_region=9), mesh, refinements=1).objective

    mesh = build()
    narrow, wide = objective(mark(mesh, 0.25)), objective(mark(mesh, 0.75))
    assert wide == pytest.approx(objective(mark(build(), 0.75))) and wide < 0.9 * narrow


@pytest.mark.parametrize("refinements", [0, 1])
def test_new_wall_markers_reach_the_forms(refinements):
    def objective(mesh, edge):
        x, t = fd.SpatialCoordinate(mesh)
        for marker, where in ((1, t < fd.Constant(edge)), (2, t > fd.Constant(edge))):
            flags = fd.Function(fd.FunctionSpace(mesh, "HDiv Trace", 0))
            flags.interpolate(fd.conditional(fd.And(abs(x - 0.5) > 0.499, where), 1, 0))
            mesh.mark_entities(flags, marker)
        walls = {1: stc.Dirichlet(1), 2: stc.Neumann(1)}
        return solve(rod(boundary=walls), mesh, refinements=refinements).objective

    mesh = bent()
    low, high = objective(mesh, 0.25), objective(mesh, 0.75)
    assert high == pytest.approx(objective(bent(), 0.75)) != pytest.approx(low)
    solve(rod(boundary=stc.Neumann()), fresh := bent())
    marked = solve(rod(boundary={9: stc.Dirichlet(1)}), mark(fresh, 2, "HDiv Trace"))
    assert marked.objective == pytest.approx(solve(rod(boundary=stc.Dirichlet(1)), mesh).objective)


def test_a_named_mesh_loads_with_and_without_its_name(folder):
    solution = solve(rod(), fd.UnitSquareMesh(4, 4, name="Q"))
    solution.save(folder / "a.h5")
    for name in ((), ("Q",)):
        with fd.CheckpointFile(str(folder / "a.h5"), "r") as file:
            state = file.load_function(file.load_mesh(*name), "state")
        assert fd.assemble(state * fd.dx) == pytest.approx(fd.assemble(solution.state * fd.dx))
