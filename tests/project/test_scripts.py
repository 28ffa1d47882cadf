"""The demos and the code in the documents run and give their results."""

import re

import matplotlib.image
import numpy as np
import pytest
from cases import solve
from conftest import ROOT

import stcontrol as stc


def objectives(run):
    assert run.returncode == 0, run.stderr
    assert "WARNING" not in run.stdout
    return [float(value) for value in re.findall(r"objective J +(\S+)", run.stdout)]


@pytest.mark.parametrize(
    ("name", "options", "scheme", "picture", "ranks"),
    [
        ("moving_target", [], "paper", "output/moving_target.png", 1),
        (
            "turning_wave",
            ["--scheme", "consistent", "--output", "a b/$c$.png"],
            "consistent",
            "a b/$c$.png",
            2,
        ),
    ],
)
def test_the_papers_demos_solve_the_papers_examples(
    run_python, tmp_path, name, options, scheme, picture, ranks
):
    example, mesh = getattr(stc.examples, name), stc.box_mesh(8)
    expected = [solve(p, mesh, scheme=scheme).objective for p in (example(), example(mu=0))]
    run = run_python(ROOT / "demos" / f"{name}.py", "--n", 8, *options, ranks=ranks)
    assert objectives(run) == pytest.approx(expected, rel=1e-6)
    assert run.stdout.count("Mesh 1 of 1") == 2 and run.stdout.count("The picture is") == 1
    assert matplotlib.image.imread(tmp_path / picture).std() > 0.1


def test_a_picture_that_cannot_be_written_stops_the_demo_before_the_solve(run_python, tmp_path):
    (tmp_path / "file").touch()
    run = run_python(ROOT / "demos" / "moving_target.py", "--output", "file/picture.png")
    assert run.returncode == 2 and "--output: cannot make" in run.stderr and run.stdout == ""


def test_the_rod_demo(run_python, tmp_path):
    run = run_python(ROOT / "demos" / "heated_rod.py", "--n", 96, ranks=2)
    assert objectives(run) == pytest.approx([7.49248e-2], rel=1e-5)
    assert "MUMPS takes over" not in run.stdout
    assert (tmp_path / "output" / "heated_rod.png").exists()


@pytest.mark.parametrize(
    ("demo", "n", "printed"),
    [
        ("plate_with_hole", 6, "Converged"),
        ("moving_wall", 6, "Converged"),
        ("cooled_wall", 4, "% of its wall"),
    ],
)
def test_a_demo_solves_once_and_draws(run_python, tmp_path, demo, n, printed):
    run = run_python(ROOT / "demos" / f"{demo}.py", "--n", n)
    assert len(objectives(run)) == 1 and printed in run.stdout
    assert matplotlib.image.imread(tmp_path / "output" / f"{demo}.png").std() > 0.1


def test_the_demo_with_a_front(run_python, tmp_path):
    run = run_python(ROOT / "demos" / "schloegl_front.py", "--n", 40)
    assert objectives(run) == pytest.approx([1.351], rel=0.01)
    assert float(re.search(r"no control J is (\S+)", run.stdout)[1]) == pytest.approx(
        242.6, rel=0.02
    )
    assert matplotlib.image.imread(tmp_path / "output" / "schloegl_front.png").std() > 0.1


def test_the_demo_that_places_heaters(run_python, tmp_path):
    run = run_python(ROOT / "demos" / "placed_heaters.py", "--n", 16)
    assert len(objectives(run)) == 2
    centres = re.findall(r"\((\S+), (\S+)\)", run.stdout.split("Heaters at")[1])
    spots = [(0.25, 0.3), (0.45, 0.75), (0.75, 0.35)]
    assert np.array(centres, dtype=float) == pytest.approx(np.array(spots), abs=0.05)
    assert matplotlib.image.imread(tmp_path / "output" / "placed_heaters.png").std() > 0.1


def test_the_demo_with_a_pulse(run_python, tmp_path):
    run = run_python(ROOT / "demos" / "fitzhugh_nagumo.py", "--n", 80)
    assert objectives(run) == pytest.approx([12.31], rel=0.01)
    assert matplotlib.image.imread(tmp_path / "output" / "fitzhugh_nagumo.png").std() > 0.1


def test_the_adaptive_demo(run_python, tmp_path):
    run = run_python(ROOT / "demos" / "adaptive_wave.py", "--max-vertices", 1200)
    assert objectives(run)[0] < 0.9 * float(re.search(r" 729  (\S+)", run.stdout)[1])
    assert matplotlib.image.imread(tmp_path / "output" / "adaptive_wave.png").std() > 0.1


def test_the_papers_figures_are_drawn_and_leave_their_solutions(run_python, tmp_path):
    run = run_python(ROOT / "demos" / "paper_figures.py", "--n", 4)
    assert len(objectives(run)) == 5 and len(list(tmp_path.glob("output/paper/*.png"))) == 11
    kept = [stc.load(path).objective for path in tmp_path.glob("output/paper/*.h5")]
    assert sorted(kept) == pytest.approx(sorted(objectives(run)), rel=1e-6)


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_documents(page, capsys, tmp_path, monkeypatch):
    """Each Python block runs and prints the text block after it, and each link leads somewhere."""
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for code, printed in re.findall(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", text, re.S):
        exec(code, names)
        assert printed in capsys.readouterr().out
    for link in re.findall(r"(?:\s|!)\[[^]]*\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists()


def test_every_public_name_is_documented():
    names = stc.__all__ + stc.examples.__all__ + stc.verification.__all__ + stc.plotting.__all__
    reference = (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")
    assert [name for name in names if name not in reference] == []
