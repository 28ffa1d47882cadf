"""The scripts in verification/ write their files, and exit nonzero on a planted fault."""

import bodies
import convergence
import gradient_check
import paper_gap
import pytest
import scripting
import taylor_test
from cases import rod
from cases import run_script as run
from manufactured import WALLS, Manufactured

import stcontrol as stc
from stcontrol.optimality import equations

pytestmark = pytest.mark.slow


def plant_a_wrong_adjoint(monkeypatch):
    right = equations.adjoint_form
    monkeypatch.setattr(
        equations,
        "adjoint_form",
        lambda f, u, p, z, q: right(f, u, p, z, q) + p * q * f.components[0].dx,
    )


@pytest.mark.parametrize("script", [gradient_check, taylor_test])
def test_the_check_scripts(script, tmp_path, monkeypatch):
    box_mesh = stc.box_mesh  # The scripts are the same for d = 1, where the kernels are cached.
    monkeypatch.setattr(stc, "box_mesh", lambda n: box_mesh(n, (1,)))
    monkeypatch.setattr(scripting, "EXAMPLES", {"rod": rod})
    status, document = run(script, tmp_path, "--n", "4", "--scheme", "paper")
    assert (status, document["passed"]) == (0, True)
    assert {check["verdict"] for check in document["results"]["rod, paper"]} >= {"pass", "gap"}
    plant_a_wrong_adjoint(monkeypatch)
    status, document = run(script, tmp_path, "--n", "4", "--scheme", "consistent")
    assert (status, document["passed"]) == (1, False)


def test_the_papers_gap_shrinks_with_the_mesh(tmp_path, monkeypatch):
    monkeypatch.setattr(paper_gap, "EXAMPLES", {"moving target": stc.examples.moving_target})
    status, document = run(paper_gap, tmp_path, "--n", "4", "8")
    assert (status, document["passed"]) == (0, None)
    gaps = [row["transposed"] for row in document["results"]["moving target"]]
    assert gaps == pytest.approx([0.480, 0.253], abs=1e-3)


def test_the_convergence_script(tmp_path, monkeypatch):
    flags = ["--d", "1", "--wall", "Dirichlet", "--n1", "16", "32"]
    status, document = run(convergence, tmp_path, *flags)
    assert status == 0 and len(document["results"]) == 7
    assert all(series["deviation"] < 0.03 for series in document["results"][1:3])
    plant_a_wrong_adjoint(monkeypatch)
    assert run(convergence, tmp_path, *flags)[0] == 1


def test_errors_that_differ_from_the_table_fail_at_the_right_rates(monkeypatch):
    monkeypatch.setitem(convergence.REFERENCE, (1, 32, "paper"), (1.43e-3, 4.27e-4, 0.24))
    meshes = convergence.build_meshes(1, "Kuhn", [16, 32])
    series = convergence.study(Manufactured(1, "Dirichlet"), "paper", "Kuhn", meshes)
    assert series.rates == pytest.approx([2, 2, 1], abs=0.2) and not series.passed


@pytest.mark.parametrize("scheme", ["consistent", "paper"])
def test_the_error_table_for_two_dimensions(scheme):
    meshes = convergence.build_meshes(2, "Kuhn", [8, 16])
    assert convergence.study(Manufactured(2, "Dirichlet"), scheme, "Kuhn", meshes).deviation < 0.03


@pytest.mark.parametrize("wall", WALLS[1:])
def test_rates_with_other_walls(wall):
    meshes = convergence.build_meshes(1, "jittered", [16, 32, 64])
    series = convergence.study(Manufactured(1, wall), "consistent", "jittered", meshes)
    assert series.rates == pytest.approx([2, 2, 1], abs=0.2)


def test_a_rate_for_three_dimensions_fails_at_first_order():
    assert bodies.Row.rate("u", [8, 12, 16], [9, 4, 2.25], 2).passed
    assert not bodies.Row.rate("u", [8, 12, 16], [6, 4, 3], 2).passed


def test_a_file_that_cannot_be_written_stops_a_script_at_once(tmp_path, capfd):
    with pytest.raises(SystemExit, match="2"):
        gradient_check.main(["--output", str(tmp_path), "--json", str(tmp_path)])
    assert "cannot write" in capfd.readouterr().err
