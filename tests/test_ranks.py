"""All ranks get the right answer, or all raise."""

import shutil
import warnings
from contextlib import nullcontext
from pathlib import Path

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import contents, once, rod, solve
from mesh_files import SQUARE, by_hand

import stcontrol as stc
from stcontrol import plotting, ranks

pytestmark = pytest.mark.ranks
WORLD, SELF = fd.COMM_WORLD, fd.COMM_SELF
RANK, IS_LAST = WORLD.rank, WORLD.rank == WORLD.size - 1
DATA = Path(__file__).with_name("data")


def strip(comm=WORLD):
    return stc.cylinder_mesh(fd.UnitIntervalMesh(6, comm=comm), 1, 2)


@pytest.fixture(scope="module")
def solution():
    return solve(rod(), strip())


def disagreement(name):
    if WORLD.size == 1:
        return nullcontext()
    return pytest.raises(stc.InputError, match=f"{name}.*ranks disagree.*COMM_SELF")


def test_wall_values_reach_every_vertex():
    data = {"initial": 1, "boundary": stc.Dirichlet(1), "rho": 1e-4}
    assert solve(stc.Problem(target=1, **data), strip()).objective < 1e-25
    problem = stc.Problem(
        target=lambda x, t: 1 + fd.exp(-80 * ((x[0] - 0.8) ** 2 + (t - 1) ** 2)), **data
    )
    run = stc.solve_adaptive(problem, stc.box_mesh(8, (1,)), max_levels=4, progress=False)
    assert run.objective == pytest.approx(1.578172e-3, rel=1e-6)


def test_each_rank_solves_saves_and_loads_its_own_problem(folder):
    problem, path = rod(rho=1e-3 * (1 + RANK)), folder / f"{RANK}.h5"
    own = by_hand(folder / f"{RANK}.msh", SQUARE * (1 + RANK))
    assert fd.assemble(1 * fd.dx(stc.read_mesh(own, comm=SELF))) == pytest.approx(
        2 * (1 + RANK) ** 2
    )
    assert stc.cylinder_mesh(own, 1, 1 + RANK, comm=SELF).num_cells() == 6 * (1 + RANK)
    # The ranks have different numbers of levels, and one of them needs multigrid.
    mesh = stc.box_mesh(8 + 40 * IS_LAST, (1,), comm=fd.PETSc.COMM_SELF)
    mine = solve(problem, mesh, rtol=1e-10, checkpoint=folder / f"run {RANK}.h5")
    mine.save(path)
    assert contents(stc.load(path, comm=SELF)) == contents(mine)
    shared = solve(rod(rho=1e-3 * WORLD.size), stc.box_mesh(48, (1,)), rtol=1e-10)
    assert WORLD.allgather(mine.objective)[-1] == pytest.approx(shared.objective, rel=1e-9)
    with disagreement("path"):
        stc.load(path)
    with disagreement("path"):
        stc.read_mesh(own)
    assert stc.read_mesh(by_hand(folder / f"copy {RANK}.msh")).comm.size == WORLD.size
    assert stc.read_mesh(folder / ("0.msh" if RANK == 0 else "unseen.msh")).comm.size == WORLD.size


def test_a_part_of_the_ranks_may_share_a_mesh():
    comm = WORLD.Split(IS_LAST)
    mesh = stc.cylinder_mesh(fd.UnitIntervalMesh(6, comm=comm), 1, 2, comm=comm)
    assert solve(rod(), mesh).objective == pytest.approx(solve(rod(), strip(SELF)).objective)


def test_what_lies_on_other_ranks_is_refused(solution):
    with pytest.raises(stc.InputError, match="comm=3"):
        stc.box_mesh(2, comm=3)
    for cause, call in {
        "target is a Function": lambda: solve(rod(target=solution.state), strip(SELF)),
        "initial_guess lies": lambda: solve(rod(), strip(SELF), initial_guess=solution),
        "comm: spatial": lambda: stc.cylinder_mesh(fd.UnitIntervalMesh(4), 1, 2, comm=SELF),
    }.items():
        with pytest.raises(stc.InputError, match=cause) if WORLD.size > 1 else nullcontext():
            call()


def whole_on_each_rank(value):
    return fd.Function(fd.FunctionSpace(fd.UnitIntervalMesh(2, comm=SELF), "P", 1)).assign(value)


DISAGREEMENTS = {
    "n": lambda s, f: stc.box_mesh(4 + RANK, (1,)),
    "steps": lambda s, f: stc.cylinder_mesh(fd.UnitIntervalMesh(4), 1, 2 + RANK),
    "rho": lambda s, f: solve(rod(rho=fd.Constant(1 + RANK)), strip()),
    "target": lambda s, f: solve(rod(target=lambda x, t: t + RANK), strip()),
    "source": lambda s, f: solve(rod(source=stc.Sampled([0, RANK], [0, 1])), strip()),
    "initial": lambda s, f: solve(rod(initial=whole_on_each_rank(RANK)), strip()),
    "boundary value": lambda s, f: solve(rod(boundary=stc.Dirichlet(RANK)), strip()),
    "rtol": lambda s, f: solve(rod(), strip(), rtol=0.1 ** (3 + RANK)),
    "refinements": lambda s, f: solve(rod(), strip(), refinements=RANK),
    "checkpoint": lambda s, f: solve(rod(), strip(), checkpoint=None if RANK else f / "a.h5"),
    "initial_guess": lambda s, f: solve(rod(), strip(), initial_guess=None if RANK else s),
    "solver_parameters": lambda s, f: solve(
        rod(), strip(), solver_parameters={"ksp_max_it": 9 + RANK}
    ),
    "max_levels": lambda s, f: stc.solve_adaptive(rod(), strip(), max_levels=1 + RANK),
    "mus": lambda s, f: stc.sparsity_path(rod(), strip(), [RANK]),
    "control": lambda s, f: stc.simulate(rod(), strip(), RANK),
    "path": lambda s, f: s.save(f / f"{RANK}.h5"),
    "t": lambda s, f: s.at_time(RANK / 4),
    "times": lambda s, f: s.save_vtk(f / "a.pvd", times=2 + RANK),
    "start": lambda s, f: plotting.line(s.state, (RANK / 4, 0), (1, 1)),
    "frames": lambda s, f: plotting.animate(s.state, f / "a.gif", frames=2 + RANK),
}


@pytest.mark.skipif(WORLD.size == 1, reason="one rank agrees with itself")
@pytest.mark.parametrize("name", DISAGREEMENTS)
def test_ranks_that_disagree_all_raise(solution, folder, name):
    with disagreement(name):
        DISAGREEMENTS[name](solution, folder)


def test_an_error_on_one_rank_is_raised_on_all(solution, folder):
    bad = {"ax": "none" if IS_LAST else None}
    for call in (
        lambda: stc.box_mesh(-1 if IS_LAST else 2),
        lambda: stc.read_mesh(3 if IS_LAST else "a.msh"),
        lambda: solve(None if IS_LAST else rod(), strip()),
        lambda: solve(rod(), strip(), scheme="none" if IS_LAST else "paper"),
        lambda: solution.at_time("noon" if IS_LAST else 0),
        lambda: plotting.cut(solution.state, **bad),
        lambda: plotting.active_sets(solution, **bad),
        lambda: plotting.mesh_cut(solution, **bad),
        lambda: plotting.mesh_surface(stc.box_mesh(1), **bad),
        lambda: plotting.line(solution.state, (0, 0), (1, 1), **bad),
        lambda: plotting.animate(solution.state, folder / "a.gif", **bad),
    ):
        with pytest.raises(stc.InputError):
            call()
    with pytest.raises(ZeroDivisionError):
        solve(rod(), strip(), callback=(lambda step: 1 / 0) if IS_LAST else None)
    plt.close("all")


def test_a_warning_that_is_set_to_raise_on_one_rank_does_so_on_all(folder):
    slit = once(lambda: by_hand(folder / "a.msh", [*SQUARE, SQUARE[0]], [(1, 2, 3), (5, 3, 4)]))
    for message, call in {
        "may oscillate": lambda: solve(rod(velocity=[20]), strip(), scheme="consistent"),
        "misses": lambda: stc.solve_adaptive(rod(), strip(), max_levels=1, tolerance=1e-9),
        "duplicate": lambda: stc.read_mesh(slit),
    }.items():
        with pytest.warns(Warning, match=message) as caught:
            call()
        assert Path(caught[-1].filename).name == "test_ranks.py"
        with warnings.catch_warnings(), pytest.raises(Warning, match=message):
            warnings.simplefilter("error" if IS_LAST else "ignore")
            call()


@pytest.mark.parametrize(
    ("build", "facets"),
    [
        (lambda: stc.cylinder_mesh(fd.UnitSquareMesh(3, 3), 1, 2), 84),
        (lambda: stc.box_mesh(1), 12),
    ],
)
def test_every_rank_gets_the_whole_picture(folder, build, facets):
    found = solve(rod(boundary=stc.Dirichlet(1), initial=1), build())
    ax = plotting.mesh_surface(found)
    ax.figure.canvas.draw()
    assert len(ax.collections[0].get_paths()) == facets
    assert found.at_time(0.3).state.max() == pytest.approx(1)
    plotting.line(found.control, (0, 0, 0), (1, 1, 1))
    plt.close("all")
    found.plot(folder / "a.png", times=[0.5])
    plotting.animate(found.state, folder / "a.gif", frames=2)
    assert (folder / "a.png").exists() and not plt.get_fignums()


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("saved_on", "build"), [(2, strip), (3, lambda: stc.box_mesh((40, 4), (1,)))]
)
def test_files_that_the_first_release_saved_under_mpi(saved_on, build):
    path = DATA / f"format_1_on_{saved_on}_ranks.h5"
    hot = rod(boundary=stc.Dirichlet(1))
    plain = solve(rod(), build(), scheme="consistent", rtol=1e-10)
    heated, old = solve(hot, build(), rtol=1e-10), stc.load(path)
    assert old.objective == pytest.approx(plain.objective, rel=1e-9)
    assert old.at_time(0.4).state == pytest.approx(plain.at_time(0.4).state, abs=1e-8)
    for options in ({}, {"reorder": True}):
        with fd.CheckpointFile(str(path), "r") as file:
            mesh = file.load_mesh(**options)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            assert solve(hot, mesh, rtol=1e-10).objective == pytest.approx(heated.objective, 1e-9)
        is_warned = any("reorder=True" in str(warning.message) for warning in caught)
        assert is_warned == (WORLD.size == saved_on and not options)


def test_a_checkpoint_on_a_mesh_that_was_refined_another_way_is_a_start(folder):
    path = once(lambda: shutil.copy(DATA / "format_1_checkpoint.h5", folder))
    mesh = stc.cylinder_mesh(fd.UnitSquareMesh(1, 1), 1, 1)
    resumed = solve(rod(), mesh, refinements=2, checkpoint=path, rtol=1e-9)
    fresh = solve(rod(), mesh, refinements=2, scheme="consistent")  # That wrote the checkpoint.
    assert resumed.objective == pytest.approx(fresh.objective)


@pytest.mark.two_ranks
@pytest.mark.skipif(WORLD.size != 2, reason="one large message is enough")
def test_arrays_beyond_2_gib_reach_the_first_rank():
    rows = np.zeros(2**31 + 8 if RANK else 0, dtype=np.int8)
    rows[-1:] = 7
    collected = ranks.collect(rows, WORLD)
    assert RANK or (len(collected), collected[-1]) == (2**31 + 8, 7)
