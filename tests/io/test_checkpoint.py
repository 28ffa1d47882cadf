"""Checkpoints, progress and the callback."""

import os
import re
import signal
from functools import partial

import firedrake as fd
import pytest
from cases import cubic, rod, solve
from jitter import jitter
from test_files import KEPT, small_disk

import stcontrol as stc
from stcontrol import progress
from stcontrol.io import layout

adapt = partial(stc.solve_adaptive, progress=False)


def line(n=24):
    return stc.box_mesh(n, (1,))


def interrupt_at(count):
    """A callback that presses Ctrl-C at this step of the whole call."""
    steps = iter(range(1, 10**6))
    return lambda _: next(steps) == count and os.kill(os.getpid(), signal.SIGINT)


@pytest.mark.parametrize(
    "run",
    [
        lambda **k: solve(rod(), line(), rtol=1e-10, **k),
        lambda **k: solve(rod(), jitter(line(6), 6), refinements=1, rtol=1e-10, **k),
        lambda **k: adapt(rod(), line(6), max_vertices=250, rtol=1e-10, **k),
    ],
    ids=["box", "refined", "adaptive"],
)
def test_ctrl_c_keeps_what_was_reached_and_the_same_call_resumes(tmp_path, run):
    steps = []
    whole = run(callback=steps.append)
    firsts = [i for i, step in enumerate(steps) if step.number == 1]
    for stop, kept in ((firsts[-1] + 1, firsts[-1]), (firsts[1] + 1, firsts[1])):
        path, later = tmp_path / f"{stop}.h5", []
        path.unlink(missing_ok=True)
        with pytest.raises(KeyboardInterrupt):
            run(checkpoint=path, callback=interrupt_at(stop))
        assert stc.load(path).converged == bool(whole.levels)
        resumed = run(checkpoint=path, callback=later.append)
        assert len(later) <= len(steps) - kept
        assert resumed.objective == pytest.approx(whole.objective, rel=1e-9)
        assert len(resumed.history) == len(whole.history)
        assert [k.vertices for k in resumed.levels] == [k.vertices for k in whole.levels]
    again = run(checkpoint=path, callback=pytest.fail)
    assert again.history == resumed.history == stc.load(path).history and again.converged


def test_wider_limits_go_on_and_narrower_ones_are_refused(tmp_path):
    run = partial(adapt, rod(), line(6), checkpoint=tmp_path / "a.h5")
    short, long = run(max_levels=2), run(max_levels=3)
    assert long.levels[0] == short.levels[0] and len(long.levels) == 3
    with pytest.raises(stc.InputError, match="beyond these limits"):
        run(max_levels=2)


def test_the_limit_on_steps_holds_for_each_call(tmp_path):
    run = partial(solve, rod(), line(8), checkpoint=tmp_path / "a.h5", max_iterations=1)
    for steps in (1, 2):
        with pytest.raises(stc.ConvergenceError):
            run()
        assert len(stc.load(tmp_path / "a.h5").history) == steps


def test_a_checkpoint_of_another_problem_is_refused_and_kept(tmp_path):
    path, knob = tmp_path / "a.h5", fd.Constant(1.0)
    solve(rod(), line(8), checkpoint=path)
    before, base = path.read_bytes(), rod()
    for changes, options, cause in (
        ({"rho": 2e-3}, {}, "rho"),
        ({"mu": 0}, {}, "mu"),
        ({"bounds": (-4, None)}, {}, "bounds"),
        ({"target": lambda x, t: base.target(x, t) * fd.Constant(1 + 1e-7)}, {}, "target"),
        ({"initial": knob}, {}, "source, initial or boundary"),
        ({"boundary": stc.Neumann()}, {}, "source, initial or boundary"),
        ({"reaction": lambda u: cubic(u) + 1e-6 * u}, {}, "reaction"),
        ({}, {"scheme": "paper"}, "scheme"),
        ({}, {"refinements": 1}, "refinements"),
        ({}, {"mesh": line(9)}, "mesh"),
        ({}, {"mesh": jitter(line(8), 8)}, "mesh's coordinates"),
    ):
        with pytest.raises(
            stc.InputError, match=f"a.h5 belongs to a different.*differs in {cause}"
        ):
            solve(rod(**changes), **{"mesh": line(8)} | options, checkpoint=path)
    with pytest.raises(stc.InputError, match="differs in function"):
        adapt(rod(), line(8), max_levels=2, checkpoint=path)
    assert path.read_bytes() == before


def test_a_path_that_is_no_good_is_reported_before_the_first_step(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "saved.h5").write_bytes(KEPT.read_bytes())
    for name, cause in (
        ("", "a folder"),
        ("notes.txt/a.h5", "cannot write"),
        ("notes.txt", "not even an HDF5 file. It is left as it is"),
        ("saved.h5", "no checkpoint"),
    ):
        for run in (solve, partial(adapt, max_levels=2)):
            with pytest.raises(stc.InputError, match=f"checkpoint: .*{cause}"):
                run(rod(), line(), checkpoint=tmp_path / name, callback=pytest.fail)
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_full_disk_does_not_end_the_run(tmp_path):
    expected = solve(rod(), line(8), checkpoint=tmp_path / "compiles the kernels.h5")
    with small_disk(20_000), pytest.warns(RuntimeWarning, match="nothing was saved.*goes on"):
        assert solve(rod(), line(8), checkpoint=tmp_path / "a.h5").objective == expected.objective


def test_ctrl_c_during_a_save_keeps_the_save_before(tmp_path, monkeypatch, capsys):
    append, stop = layout.append, interrupt_at(2)
    monkeypatch.setattr(layout, "append", lambda *given: (append(*given), stop(None)))
    with pytest.raises(KeyboardInterrupt):
        stc.solve(rod(), line(8), checkpoint=tmp_path / "a.h5")
    assert len(stc.load(tmp_path / "a.h5").history) == 1 and len(list(tmp_path.iterdir())) == 1
    assert "Interrupted. The same call resumes from" in capsys.readouterr().out


def test_the_callback_and_the_lines_tell_the_same(capsys):
    steps = []
    solution = stc.solve(rod(), line(), callback=steps.append)
    assert sorted({(step.level, step.vertices) for step in steps}) == [(1, 49), (2, 169), (3, 625)]
    last = [step for step in steps if step.level == 3]
    assert [(s.number, s.residual) for s in last] == [
        (number, step.residual) for number, step in enumerate(solution.history, start=1)
    ]
    assert sum(last[-1].sets) == 2 * 24**2 and 0 < steps[0].seconds < steps[-1].seconds
    text = capsys.readouterr().out
    assert text.isascii() and all(
        re.fullmatch(r" +\d+\.\d s  [ -~]+", k) for k in text.splitlines()
    )
    printed = re.findall(r"step +(\d+)  residual .*sets ([\d,]+)", text)
    assert printed == [(str(step.number), f"{step.sets[0]:,}") for step in steps]
    with pytest.raises(stc.InputError, match="callback=3"):
        solve(rod(), line(), callback=3)


def test_a_large_mesh_is_announced_unless_that_is_switched_off(capsys, monkeypatch):
    line(4)
    monkeypatch.setattr(progress, "_LARGE_MESH", 32)
    solve(rod(), stc.box_mesh(16, (1,), progress=False))
    assert capsys.readouterr().out == ""
    line(4)
    assert "Building a mesh of 32 cells" in capsys.readouterr().out
