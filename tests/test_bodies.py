"""d = 3 through the whole solver. Kernels on pentatopes are dear, so all share one problem."""

from dataclasses import replace

import firedrake as fd
import matplotlib.pyplot as plt
import meshio
import numpy as np
import pytest
from cases import assert_as_alone, checked, contents, cubic, lump, solve, values

import stcontrol as stc
from stcontrol.mesh.calculus import split_coordinates
from stcontrol.mesh.domain import Domain
from stcontrol.mesh.parallel.gather import gather
from stcontrol.results import planes

pytestmark = pytest.mark.slow

LENGTH, DURATION = 0.05, 1800


def tissue(**changes):
    """In SI units, with u near 300, slow diffusion and a small ρ."""
    settings = {
        "diffusion": 1.4e-7,
        "reaction": lambda u: 1e-4 * cubic(u - 310),
        "initial": 310.5,
        "boundary": stc.Dirichlet(310.5),
        "target": lambda x, t: 310 + 60 * x[2] + t / 900,
        "observation_region": "core",
        "rho": 1e3,
        "mu": 30,
        "bounds": (-0.002, 0.01),
    }
    return stc.Problem(**settings | changes)


def body(n=4, steps=4, comm=fd.COMM_WORLD):
    base = lump(n, comm=comm)
    base.coordinates.dat.data[:] *= LENGTH
    return stc.cylinder_mesh(base, DURATION, steps)


@pytest.fixture(scope="module")
def solution():
    return solve(tissue(), body(7, 5), rtol=1e-11)


@pytest.mark.ranks
@pytest.mark.two_ranks
def test_the_ranks_agree_and_the_multigrid_does(solution):
    assert 1 < np.mean([step.linear_iterations for step in solution.history]) < 10
    assert min(solution.history[-1].sets[2:]) > 0
    assert_as_alone(solution, lambda: solve(tissue(), body(7, 5, fd.COMM_SELF), rtol=1e-11))


@pytest.mark.ranks
def test_a_file_opens_on_other_ranks_and_a_checkpoint_resumes(solution, folder):
    solution.save(folder / "a.h5")
    for comm in (fd.COMM_WORLD, fd.COMM_SELF):
        assert contents(loaded := stc.load(folder / "a.h5", comm=comm)) == contents(solution)
    assert loaded.at_points([0.01, 0.02, 0.03], [99]) == pytest.approx(
        solution.at_points([0.01, 0.02, 0.03], [99]), abs=1e-11
    )
    mesh, steps = body(), []
    first = solve(tissue(), mesh, checkpoint=folder / "run.h5")
    again = solve(tissue(), mesh, checkpoint=folder / "run.h5", callback=steps.append)
    assert again.objective == pytest.approx(first.objective) and first.history and not steps


def test_pyadjoint_confirms_the_derivatives_and_the_formula():
    report = checked(tissue(), body(3, 2), "derivatives", "control formula")
    assert report.passed and report["gradient at a random control"].measured < 1e-12, report


def test_a_finer_mesh_confirms_j_for_the_same_control():
    found = solve(tissue(rho=1e5), body(6, 6))
    replay = solve(tissue(rho=1e5, bounds=(found.control, found.control)), body(12, 12))
    idle = solve(tissue(rho=1e5, bounds=(0, 0)), body(6, 6))
    assert replay.objective == pytest.approx(found.objective, rel=0.05)
    assert idle.objective > 1.15 * found.objective


def test_a_moving_wall_a_path_and_the_critical_mu():
    mesh = body()
    mesh.coordinates.dat.data[:, :3] *= 1 + 0.2 * mesh.coordinates.dat.data_ro[:, 3:] / DURATION
    critical = stc.critical_mu(tissue(), mesh, progress=False)
    off, on = stc.sparsity_path(tissue(), mesh, [1.01 * critical, 0.5 * critical], progress=False)
    assert off.support == 0 < on.support
    state = stc.simulate(tissue(), mesh, on.control, progress=False)
    assert values(state) == pytest.approx(values(on.state), abs=1e-4)


@pytest.mark.parametrize("sparsity", ["space", "time"])
def test_directional_sparsity_switches_whole_columns_or_steps(sparsity):
    problem, mesh = tissue(sparsity=sparsity), body()
    mu = 0.7 * stc.critical_mu(problem, mesh, progress=False)
    is_on = values(solve(replace(problem, mu=mu), mesh).control).reshape(4, -1, 4) != 0
    used = is_on.any(axis=(0, 2) if sparsity == "space" else (1, 2))
    assert 0 < used.mean() < 1


def test_actuators_in_the_upwind_scheme_give_the_gradient_of_j():
    shapes = [lambda x: 0.01 * fd.exp(-fd.dot(x, x) / 1e-3)]
    problem = tissue(control=stc.Actuators(shapes, steps=2), bounds=(None, None), rho=1e-5, mu=0)
    found = solve(problem, mesh := body(), scheme="upwind", rtol=1e-9)
    for change in (0.999, 1.001):
        state = stc.simulate(
            problem, mesh, change * found.amplitudes, scheme="upwind", progress=False
        )
        error = state - problem.target(*split_coordinates(mesh))
        penalty = 1e-5 / 2 * 900 * np.sum((change * found.amplitudes) ** 2)
        rise = fd.assemble(error**2 / 2 * fd.dx(7, degree=5)) + penalty - found.objective
        assert 0 < rise < 1e-5 * found.objective


@pytest.mark.two_ranks
@pytest.mark.filterwarnings("ignore:J may be inaccurate")
def test_a_wall_control_with_data_from_the_users_mesh_agrees_and_is_stored(folder):
    def cooled(comm):
        base = lump(3, comm=comm)
        base.coordinates.dat.data[:] *= LENGTH
        initial = fd.Function(fd.FunctionSpace(base, "P", 1))
        initial.dat.data[:] = 310 + 40 * base.coordinates.dat.data_ro[:, 1]
        control = stc.WallControl("left", gain=0.01)
        problem = tissue(boundary=stc.Neumann(), control=control, initial=initial, rho=0.1, mu=0.01)
        found = solve(problem, body(3, 3, comm), scheme="consistent", rtol=1e-11)
        assert found.at_points([0.02, 0.025, 0.02], [0])[0, 0] == pytest.approx(311, abs=0.2)
        return found

    assert_as_alone(found := cooled(fd.COMM_WORLD), lambda: cooled(fd.COMM_SELF))
    assert 0 < found.support < 1
    found.save(folder / "a.h5")
    walls = [k.at_time(700) for k in (found, stc.load(folder / "a.h5"))]
    assert np.array_equal(*(k.control for k in walls)) and walls[0].wall.shape[1:] == (3, 3)


def test_adaptivity_bisects_and_keeps_the_materials():
    found = stc.solve_adaptive(tissue(), mesh := body(3, 3), max_vertices=900, progress=False)
    assert len(found.levels) > 1 and 800 < found.levels[-1].vertices <= 900
    before, after = gather(mesh), gather(found.state.function_space().mesh())
    for rows in (lambda k: k.cells[k.cell_groups[7]], lambda k: k.facet_groups[1]):
        assert after.measure(rows(after)) == pytest.approx(before.measure(rows(before)))
    outer = Domain.of(found.state.function_space().mesh()).facets("wall")[0]
    assert outer == sum(map(len, after.facet_groups.values()))  # So it conforms.


def test_paraview_gets_tetrahedra_with_their_materials(solution, tmp_path):
    with pytest.raises(stc.InputError, match=r"no cells in four dimensions. Use a \.pvd"):
        solution.save_vtk(tmp_path / "a.vtu")
    solution.save_vtk(tmp_path / "a.pvd")
    frames = [meshio.read(path) for path in sorted(tmp_path.glob("a_cuts/*.vtu"))]
    assert [len(k.cells_dict["tetra"]) for k in frames] == [6 * 7**3] * 6
    assert np.mean(frames[2].cell_data["material"][0] == 7) == pytest.approx(1 / 3, abs=0.03)
    found = solution.at_points(frames[2].points, [2 * DURATION / 5])[0]
    assert frames[2].point_data["state"] == pytest.approx(found, abs=1e-10)


def test_cuts_tile_the_body_and_its_planes(solution):
    domain, cut = Domain.of(solution.state.function_space().mesh()), solution.at_time(500)
    volumes = np.linalg.det(cut.points[cut.cells[:, 1:]] - cut.points[cut.cells[:, :1]]) / 6
    assert volumes.min() > 0 and volumes.sum() == pytest.approx(domain.volume / DURATION)
    patch = planes.cut(domain, [solution.state], 500, planes.Plane(1, 0.02))
    found = solution.at_points(np.insert(patch.points, 1, 0.02, axis=1), [500])[0]
    assert patch.values[0] == pytest.approx(found, abs=1e-10)
    box = Domain.of(stc.box_mesh(2, (1, 2, 3)))
    for t, position in (0.3, 0.7), (0.5, 1), (1, 2), (0, 0):
        patch = planes.cut(box, [], t, planes.Plane(1, position))
        corners = patch.points[patch.cells]
        assert np.linalg.det(corners[:, 1:] - corners[:, :1]).sum() == pytest.approx(2 * 3)


def test_pictures_show_the_plane_through_the_largest_control(solution, tmp_path):
    domain = Domain.of(solution.state.function_space().mesh())
    centres, spike = domain.centres(), fd.Function(domain.dg0)
    spike.dat.data[cell := 1234] = -1
    *x, t = centres[cell]
    spiked = replace(solution, control=spike, state=solution.state.copy(deepcopy=True))
    for time in (t, DURATION):  # At the second the control is zero.
        assert stc.plotting.cut(spiked.state, time).get_title().endswith(f"x₃ = {x[2]:.3g}")
    ax = stc.plotting.active_sets(spiked, t, plane="x1")
    assert ax.get_title().endswith(f"x₁ = {x[0]:.3g}") and ax.get_xlabel() == "$x_2$"
    ax = stc.plotting.animate(spiked.state, tmp_path / "a.gif", frames=2, plane=("x2", 0.01))
    assert ax.get_title() == "state, t = 1800, x₂ = 0.01"
    assert (
        stc.plotting.mesh_cut(spiked, t).collections
        and stc.plotting.mesh_surface(spiked).collections
    )
    assert len(solution.plot(times=[900]).axes) == 6
    for plane, message in ("z", "expected 'x1'"), (("x3", 1), "misses Ω"), (2, "expected 'x1'"):
        with pytest.raises(stc.InputError, match=message):
            solution.plot(plane=plane)
    with pytest.raises(stc.InputError, match="only d = 3 has planes"):
        stc.plotting.mesh_cut(stc.box_mesh(1), 0, plane="x1")
    plt.close("all")
