"""The benchmark measures what it says. Nothing here depends on a time."""

import json
import sys

import compare
import everything
import numpy as np
import pytest
import run
from cases import solve
from conftest import ROOT
from harness import launch
from peers import graded_reference, time_stepping
from sections import paper_case_tables

import stcontrol as stc

pytestmark = pytest.mark.slow

BENCHMARKS = ROOT / "benchmarks"


def test_the_peers_gradient_passes_a_taylor_test():
    level = time_stepping.TimeStepping(stc.examples.moving_target(), 4)
    z, direction = 5 * np.random.default_rng(0).normal(size=(2, 4, 32))
    value, gradient = level.evaluate(z)
    slope = level.volume * np.vdot(gradient, direction)
    remainders = [level.evaluate(z + h * direction)[0] - value - h * slope for h in (0.1, 0.01)]
    assert remainders[0] / remainders[1] == pytest.approx(100, rel=0.02)


def test_the_peer_solves_our_problem():
    problem = stc.examples.moving_target()
    done = time_stepping.optimise(problem, 16, limit=np.inf)
    assert done.converged and done.arrival() < 10
    # The two discretisations are this far from their common limit, 1.32e-2.
    assert min(done.objectives) == pytest.approx(
        solve(problem, stc.box_mesh(16)).objective, rel=0.03
    )
    assert not time_stepping.optimise(problem, 4, limit=0).converged


@pytest.mark.parametrize(("d", "cells"), [(2, 18), (3, 162)])
def test_the_peers_start_is_the_coarser_control(d, cells):
    coarse = np.random.default_rng(0).normal(size=(3, cells))
    fine = time_stepping._refined(coarse, 6, d)
    assert np.array_equal(time_stepping._refined(fine, 3, d), coarse)
    children = np.repeat(np.sort(coarse, axis=None), 2 ** (d + 1))
    assert np.array_equal(np.sort(fine, axis=None), children)


def planted(what, ranks, repeat=0, *, n, builder=None, example=None, **job):
    """Times that follow the unknowns, a second rank that is idle, and a wave that has no end."""
    size = (n / 64) ** 3
    return {
        "seconds": {"box_mesh": 10, "UnitCubeMesh": 15, None: 100 * ranks}[builder],
        "converged": example == "moving_target",
        "gradients": 7,
        **dict.fromkeys(["mesh_seconds", "solve_seconds", "second_solve_seconds"], 10 * size),
        **dict.fromkeys(["objective", "converged_objective", "steps", "iterations"], 3),
        "phase_seconds": {"GMRES": 4 * size},
        "product_seconds": size / 100,
        "peak_gib": 2 * size,
        "step_seconds": 2,
        "cuts": {"fast": (1, 1), "slow": (3, 0)},
    }


def test_missed_goals_and_lower_bounds_are_marked(capsys):
    bench = paper_case_tables.Bench(planted, n=64, repeats=3, peer_seconds=1)
    goals = [goal for section in paper_case_tables.SECTIONS.values() for goal in section(bench)]
    assert {goal.name: goal.measured for goal in goals if not goal.met} == {
        "UnitCubeMesh over box_mesh on 2 rank(s)": 1.5,
        **{f"Jacobian products, moving target, {k}": 1000 for k in ("sparse", "nonsparse")},
        **{f"Two ranks over one, {case}": 1 for case in paper_case_tables.CASES},
        "Most GiB over all ranks at n = 128": 16,
        "Peer over us, moving target at n = 64": 5,
        "A cut over a Newton step": 1.5,
    }
    printed = capsys.readouterr().out
    assert "| moving target, sparse | 64 | 1 | nested | 7 | 100 | 1 | 20 | 5 | 10 | 10 |" in printed
    assert "| turning wave, sparse | 32 | 1 | nested | ≥ 7 | ≥ 100 | 1 | 2.5 | ≥ 40 |" in printed
    assert "| other | 600 |" in printed


def test_a_measured_solve_is_the_plain_one(run_python):
    job = {"what": "solve", "example": "moving_target", "mu": 4e-3, "scheme": "paper", "n": 8}
    done = run_python(BENCHMARKS / "measure.py", json.dumps(job | {"details": True}))
    record = json.loads(done.stdout)
    assert record["objective"] == pytest.approx(1.48504e-2, rel=1e-4)
    assert 0 < sum(record["phase_seconds"].values()) < record["solve_seconds"]


def test_the_command_prints_tables_and_writes_json(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(launch, "launch", lambda job, ranks: planted(ranks=ranks, **job))
    monkeypatch.setattr(sys, "argv", ["", "--only", "mesh", "--json", str(tmp_path / "a b.json")])
    status, document = run.main(), json.loads((tmp_path / "a b.json").read_text())
    assert (status, document["passed"], document["format_version"]) == (1, False, 1)
    assert [record["ranks"] for record in document["measurements"]] == [1, 1, 2, 2]
    printed = capsys.readouterr().out
    assert [goal["name"] in printed for goal in document["goals"]] == [True, True]
    monkeypatch.setattr(sys, "argv", ["", "--json", str(tmp_path / "missing" / "folder.json")])
    with pytest.raises(SystemExit, match="2"):
        run.main()
    assert "cannot write" in capsys.readouterr().err


def test_a_part_that_fails_stops_no_other(monkeypatch, tmp_path, capsys):
    script = tmp_path / "part.py"
    script.write_text("import sys; print('figure', sys.argv[1]); sys.exit(int(sys.argv[1]))")
    monkeypatch.setattr(everything, "PAIRED", {"bad": [script, "1"], "good": [script, "0"]})
    monkeypatch.setattr(everything, "ALONE", {"last": [script, "00"]})
    monkeypatch.setattr(everything, "LONG", {"bad"})
    for flags, status in ((["--long"], 1), ([], 0), (["--only", "good", "last"], 0)):
        monkeypatch.setattr(sys, "argv", ["", "--output", str(tmp_path / "a b"), *flags])
        assert everything.main() == status
    kept = {path.stem: path.read_text().strip() for path in (tmp_path / "a b").iterdir()}
    assert kept == {"bad": "figure 1", "good": "figure 0", "last": "figure 00"}
    assert capsys.readouterr().out.count("| NO |") == 1


@pytest.mark.parametrize(
    ("now", "missed"),
    [
        ({}, []),
        ({"solve_seconds": 12}, ["Time, wave"]),
        ({"peak_gib": 1.2}, ["Memory, wave"]),
        ({"objective": 1.0001}, ["J, wave"]),
    ],
)
def test_a_regression_fails_the_comparison_with_a_release(monkeypatch, now, missed):
    before = {"solve_seconds": 10, "peak_gib": 1, "objective": 1, "steps": 3}
    monkeypatch.setattr(compare, "launch", lambda job, ranks, root: before | root)
    goals = compare.compared("wave", {}, ({}, now), ranks=1, repeats=2)
    assert [goal.name for goal in goals if not goal.met] == missed


def test_the_reference_removes_an_error_of_order_two():
    def exact(x, y, t):
        return np.sin(4 * x + 2 * y * t)

    def disturbed(n):
        x, y, t = np.meshgrid(*[np.linspace(0, 1, n + 1)] * 3, indexing="ij")
        return exact(x, y, graded_reference.graded(t)) + 5 * np.cos(x - t) / n**2

    wanted = exact(*graded_reference.sample_points().T)
    found = graded_reference.extrapolated(disturbed(24), disturbed(48))
    assert graded_reference.distance(found, wanted) < 0.05 * 5 / 48**2
