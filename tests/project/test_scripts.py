"""The demos and the code in the documents run and give their results."""

import re

import matplotlib.image
import numpy as np
import pytest
from cases import solve
from conftest import ROOT

import stcontrol as stc

pytestmark = pytest.mark.slow


def objectives(printed):
    assert "WARNING" not in printed
    return [float(value) for value in re.findall(r"objective J +(\S+)", printed)]


def is_drawn(path):
    return matplotlib.image.imread(path).std() > 0.1


def of_the_paper(name, scheme):
    example, mesh = getattr(stc.examples, name), stc.box_mesh(8)
    return [solve(p, mesh, scheme=scheme).objective for p in (example(), example(mu=0))]


def test_the_first_demo_solves_the_papers_example(run_demo, tmp_path):
    printed = run_demo("moving_target", "--n", 8)
    assert objectives(printed) == pytest.approx(of_the_paper("moving_target", "paper"), rel=1e-6)
    assert is_drawn(tmp_path / "output" / "moving_target.png")


def test_the_second_does_so_as_a_script_on_two_ranks(run_python, tmp_path):
    expected = of_the_paper("turning_wave", "consistent")
    options = "--n", 8, "--scheme", "consistent", "--output", "a b/$c$.png"
    run = run_python(ROOT / "demos" / "turning_wave.py", *options, ranks=2)
    assert run.returncode == 0, run.stderr
    assert objectives(run.stdout) == pytest.approx(expected, rel=1e-6)
    assert run.stdout.count("Mesh 1 of 1") == 2 and run.stdout.count("The picture is") == 1
    assert is_drawn(tmp_path / "a b" / "$c$.png")


def test_a_picture_that_cannot_be_written_stops_the_demo_at_once(run_demo, tmp_path, capfd):
    (tmp_path / "file").touch()
    with pytest.raises(SystemExit, match="2"):
        run_demo("moving_target", "--output", "file/picture.png")
    printed = capfd.readouterr()
    assert "--output: cannot make" in printed.err and printed.out == ""


@pytest.mark.parametrize(
    ("demo", "n", "said", "objective", "tolerance"),
    [
        ("heated_rod", 96, "Converged", 7.49294e-2, 1e-5),
        ("fitzhugh_nagumo", 80, "Converged", 12.31, 0.01),
        ("plate_with_hole", 6, "Converged", None, None),
        ("heated_body", 4, "°C at its top", None, None),
        ("moving_wall", 6, "Converged", None, None),
        ("harvest", 32, "Converged", -1.0918, 5e-3),
        ("cooled_rail", 2, "% of its schedule", None, None),
        ("cooled_wall", 4, "% of its wall", None, None),
    ],
)
def test_a_demo_solves_once_and_draws(run_demo, tmp_path, demo, n, said, objective, tolerance):
    printed = run_demo(demo, "--n", n)
    (found,) = objectives(printed)
    assert objective is None or found == pytest.approx(objective, rel=tolerance)
    assert said in printed and "MUMPS takes over" not in printed
    assert is_drawn(tmp_path / "output" / f"{demo}.png")


def test_the_demo_with_a_front(run_demo, tmp_path):
    printed = run_demo("schloegl_front", "--n", 40)
    assert objectives(printed) == pytest.approx([1.351], rel=0.01)
    assert float(re.search(r"no control J is (\S+)", printed)[1]) == pytest.approx(242.6, rel=0.02)
    assert is_drawn(tmp_path / "output" / "schloegl_front.png")


def test_the_demo_that_places_heaters(run_demo, tmp_path):
    printed = run_demo("placed_heaters", "--n", 16)
    assert len(objectives(printed)) == 2
    centres = re.findall(r"\((\S+), (\S+)\)", printed.split("Heaters at")[1])
    spots = [(0.25, 0.3), (0.45, 0.75), (0.75, 0.35)]
    assert np.array(centres, dtype=float) == pytest.approx(np.array(spots), abs=0.05)
    assert is_drawn(tmp_path / "output" / "placed_heaters.png")


def test_the_demo_that_finds_a_source(run_demo, tmp_path, capfd):
    found = re.search(r"mass (\S+) and the centre \((\S+), (\S+)\)", run_demo("find_source"))
    assert list(map(float, found.groups())) == pytest.approx([1, 0.3, 0.55], abs=0.04)
    assert is_drawn(tmp_path / "output" / "find_source.png")
    (tmp_path / "a.csv").write_text("\ufeffT;x;y;value\n0;0.5;0.5;1\n\n1;0.5;0.5;1;5\n", "utf-8")
    with pytest.raises(SystemExit, match="2"):
        run_demo("find_source", "a.csv")
    assert "line 4: it has 5 fields" in capfd.readouterr().err


@pytest.mark.filterwarnings("ignore:J may be inaccurate", "ignore:The result may be")
def test_the_demo_that_spares_healthy_tissue(run_demo, tmp_path):
    printed = run_demo("hyperthermia", "--n", 4)
    assert float(re.search(r"largest violation +(\S+)", printed)[1]) < 1e-3
    assert float(re.search(r"tumour has (\S+)", printed)[1]) > 42
    assert is_drawn(tmp_path / "output" / "hyperthermia.png")


def test_the_adaptive_demo(run_demo, tmp_path):
    printed = run_demo("adaptive_wave", "--max-vertices", 1200)
    assert objectives(printed)[0] < 0.9 * float(re.search(r" 729  (\S+)", printed)[1])
    assert is_drawn(tmp_path / "output" / "adaptive_wave.png")


def test_the_papers_figures_are_drawn_and_leave_their_solutions(run_demo, tmp_path):
    found = objectives(run_demo("paper_figures", "--n", 4))
    assert len(found) == 5 and len(list(tmp_path.glob("output/paper/*.png"))) == 11
    kept = [stc.load(path).objective for path in tmp_path.glob("output/paper/*.h5")]
    assert sorted(kept) == pytest.approx(sorted(found), rel=1e-6)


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


def undocumented(names, text):
    """Return the names with which no span of code begins. Words and examples do not count."""
    prose = re.sub(r"```.*?```", "", text, flags=re.S)
    return sorted(set(names) - set(re.findall(r"`(?:stcontrol\.)?(\w+)(?:\([^`]*)?`", prose)))


def test_every_public_name_is_documented():
    names = stc.__all__ + stc.examples.__all__ + stc.verification.__all__ + stc.plotting.__all__
    assert undocumented(names, (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")) == []


def test_a_part_of_a_name_or_a_mere_word_documents_nothing():
    text = "`mesh_cut` and `solve_adaptive(problem)` load a line.\n```python\n`cut`\n```"
    names = ["cut", "line", "load", "mesh_cut", "solve", "solve_adaptive"]
    assert undocumented(names, text) == ["cut", "line", "load", "solve"]


def test_every_link_to_a_heading_finds_it():
    def anchors(page):
        headings = re.findall(r"(?m)^#+ (.*)", page.read_text(encoding="utf-8"))
        return {re.sub(r"[^\w\- ]", "", k.lower()).replace(" ", "-") for k in headings}

    for page in ROOT / "README.md", *ROOT.glob("docs/*.md"):
        for name, anchor in re.findall(r"\]\(([\w/]+\.md)?#([^)]+)\)", page.read_text("utf-8")):
            assert anchor in anchors(page.parent / name if name else page), (page.name, anchor)
