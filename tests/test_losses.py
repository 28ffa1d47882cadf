"""Nothing is lost or leaks: work, interrupts, options, kernels and memory."""

import errno
import gc

import firedrake as fd
import h5py
import pytest
from cases import rod, solve
from firedrake.petsc import PETSc
from kinds import mesh_for, posed

import stcontrol as stc
from stcontrol.linear.low_rank import Sum


@pytest.mark.ranks
@pytest.mark.parametrize("kind", [stc.WallControl, stc.Actuators])
def test_a_checkpoint_knows_the_sign_of_a_gain(kind, folder):
    def run(sign):
        control = kind(2, gain=sign) if kind is stc.WallControl else kind([sign])
        problem = rod(control=control, boundary=stc.Neumann())
        return solve(problem, mesh_for("time"), checkpoint=folder / "run.h5")

    first = run(1)
    with pytest.raises(stc.InputError, match="differs in control"):
        run(-1)
    assert stc.load(folder / "run.h5").objective == first.objective


def test_a_file_system_without_locks(tmp_path, monkeypatch):
    class File(h5py.File):
        def __init__(self, name, *arguments, locking=None, **options):
            if locking is not False and not isinstance(name, h5py.h5f.FileID):
                raise OSError(errno.ENOLCK, "Unable to open file (unable to lock file)")
            super().__init__(name, *arguments, locking=locking, **options)

    monkeypatch.setattr(h5py, "File", File)
    problem, mesh, path = rod(), mesh_for("time"), tmp_path / "run.h5"
    first = solve(problem, mesh, checkpoint=path)
    assert solve(problem, mesh, checkpoint=path, callback=pytest.fail).objective == first.objective
    first.save(tmp_path / "a.h5", for_firedrake=False)
    assert stc.load(tmp_path / "a.h5").objective == first.objective


def test_ctrl_c_within_gmres_stays_a_keyboard_interrupt(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    problem, mesh = posed("space"), mesh_for("space", 48)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Sum, "mult", interrupt)
        solve(problem, mesh)
    assert solve(problem, mesh).converged


@pytest.mark.ranks
def test_options_for_other_meshes_leave_ours_alone():
    def objectives():
        meshes = stc.box_mesh(16, (1,)), stc.cylinder_mesh(base, 1, 8)
        return [solve(rod(), mesh, refinements=k).objective for k, mesh in enumerate(meshes)]

    base, options = fd.UnitIntervalMesh(6), PETSc.Options()
    expected = objectives()
    options["dm_refine"] = 1
    try:
        assert objectives() == pytest.approx(expected, rel=1e-9)
        assert options.getInt("dm_refine") == 1
    finally:
        options.delValue("dm_refine")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (lambda: {"control": stc.Actuators([1], steps=10**12)}, "far more than the 8 time steps"),
        (lambda: {"control": stc.Actuators([1], steps=10**6)}, "far more than the 8 time steps"),
        (lambda: {"components": 10**6}, "components=1000000: must be at most"),
        (lambda: {"control_region": range(10**12)}, "more than 1,000,000 entries"),
    ],
)
def test_absurd_counts(changes, cause):
    with pytest.raises(stc.InputError, match=cause):
        solve(rod(**changes()), stc.box_mesh(8, (1,)))


@pytest.mark.slow
def test_solving_again_keeps_no_new_kernel():
    mesh = stc.box_mesh(8, (1,))

    gc.unfreeze()  # Or the count would miss the kernels of earlier tests.

    def kernels_after(solves):
        for _ in range(solves):
            solve(rod(), mesh)
        gc.collect()
        return sum(type(k).__name__ == "ExpressionKernel" for k in gc.get_objects())

    assert 0 < kernels_after(2) >= kernels_after(3)


@pytest.mark.slow
def test_replace_checks_again_and_leaves_the_problem_alone():
    problem = rod()
    assert (problem.replace(mu=0.5).mu, problem.mu) == (0.5, 5e-3)
    for changes, cause in ({"rho": -1}, "rho"), ({"nu": 1}, "nu"):
        with pytest.raises(stc.InputError, match=cause):
            problem.replace(**changes)
