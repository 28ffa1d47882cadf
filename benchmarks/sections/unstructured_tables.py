"""The tables of docs/performance.md on adapted meshes and on meshes from files."""

import itertools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness.goals import Goal, head, row
from harness.launch import Record
from matplotlib.figure import Figure
from peers.graded_reference import distance, extrapolated

from sections.paper_case_tables import Bench

PAPERS_VERTICES = 1_053_443
# The error at which each goal aims, and the share of the uniform vertices that it may take.
AIMS = {"state": ("state_error", 10), "objective": ("objective_error", 20)}
ERRORS = {"objective_error": "error in J", "state_error": "L² error of the state"}


def adaptive(bench: Bench) -> Iterator[Goal]:
    """Uniform against adaptive meshes for the sparse turning wave, on two ranks."""
    quarter = max(1500, (2 * bench.n + 1) ** 3 // 4)
    most = max(3000, round(PAPERS_VERTICES * (bench.n / 64) ** 3))
    with tempfile.TemporaryDirectory() as folder:
        run = bench.measure(
            "adaptive_wave", 2, max_vertices=quarter, folder=folder, every_level=True
        )
        aimed = {
            goal: bench.measure(
                "adaptive_wave",
                2,
                max_vertices=max(1500, (2 * bench.n + 1) ** 3 // share),
                folder=folder,
                every_level=True,
                goal=goal,
            )["levels"]
            for goal, (_, share) in AIMS.items()
        }
        sizes = [bench.n // 4, bench.n // 2, bench.n, 2 * bench.n]
        uniform = [bench.measure("uniform_wave", 2, n=n, folder=folder) for n in sizes]
        largest = bench.measure(
            "adaptive_wave", 2, max_vertices=most, folder=folder, every_level=False
        )
        sizes = [3 * k * max(5 * bench.n // 32, 1) for k in (1, 2, 4)]
        graded = bench.measure("graded_waves", 2, sizes=sizes, folder=folder)["levels"]
        rows, last = {"uniform": uniform, "energy": run["levels"]} | aimed, largest["levels"][-1]
        objective, doubts = _add_errors(list(itertools.chain(*rows.values())), graded)
    head(
        "Mesh",
        "Vertices",
        "J",
        "Error in J",
        "Error of u",
        "Estimate",
        "Steps",
        "Most GMRES",
        "Time, s",
    )
    for name, levels in rows.items():
        for level in levels[-4:]:
            errors = [f"{level[key]:.2e}" if key in level else "" for key in (*ERRORS, "estimate")]
            steps = level.get("iterations")
            work = (len(steps), max(steps)) if steps else ("", "")
            size = f"{level['vertices']:,}", f"{level['objective']:.6e}"
            row(name, *size, *errors, *work, level["seconds"])
    row("reference", "", f"{objective:.6e}", *(f"{doubt:.2e}" for doubt in doubts), *[""] * 4)
    _draw(rows, bench.pictures / "adaptive_errors.png")
    stages = {k: sum(level["stages"][k] for level in largest["levels"]) for k in last["stages"]}
    print()
    head("Vertices", "J", "Most GMRES", *(f"{stage}, s" for stage in stages), "Peak, GiB")
    size = f"{last['vertices']:,}", f"{last['objective']:.6e}"
    row(*size, max(last["iterations"], default=0), *stages.values(), largest["peak_gib"])
    for doubt, (key, name) in zip(doubts, ERRORS.items(), strict=True):
        yield Goal(f"Reference over uniform: {name}", doubt / uniform[-1][key], "≤", 0.5)
    for goal, (key, _) in AIMS.items():
        ratio = aimed[goal][-1][key] / uniform[-1][key]
        yield Goal(f"Goal {goal} over uniform: {ERRORS[key]}", ratio, "≤", 1)
    yield from _adaptive_goals(rows, largest, stages)


def estimate(bench: Bench) -> Iterator[Goal]:
    """Estimate over error for a manufactured moving layer, on two ranks."""
    head("d", "Levels", "Vertices", "Error, first", "Error, last", "Least ratio", "Greatest ratio")
    for d in (1, 2):
        most = max(2000, bench.n**3 // 2)
        vertices, estimates, errors = np.transpose(
            bench.measure("layer", 2, d=d, max_vertices=most)["levels"]
        )
        ratios, span = estimates / errors, f"{vertices[0]:,.0f} to {vertices[-1]:,.0f}"
        row(d, len(ratios), span, errors[0], errors[-1], ratios.min(), ratios.max())
        yield Goal(f"Spread of estimate over error, d = {d}", ratios.max() / ratios.min(), "≤", 3)


def unstructured(bench: Bench) -> Iterator[Goal]:
    """The plate with a hole and the sparse turning wave on Gmsh meshes, on two ranks."""
    head("Problem", "Vertices", "J", "Steps in all", "on the given mesh", "Most GMRES", "Solve, s")
    work = []
    for name, sizes in (("plate", (25, 51, 93)), ("gmsh_wave", (25, 51, 91))):
        for size in sizes:
            run = bench.measure(name, 2, n=max(4, round(bench.n * size / 64)))
            work.append((len(run["iterations"]), max(run["iterations"])))
            row(
                name,
                f"{run['vertices']:,}",
                f"{run['objective']:.6e}",
                run["steps"],
                *work[-1],
                run["seconds"],
            )
    steps, iterations = np.max(work, axis=0).tolist()
    yield Goal("Most Newton steps on a given Gmsh mesh", steps, "≤", 8)
    yield Goal("Most GMRES iterations a step on Gmsh meshes", iterations, "≤", 25)


def reading(bench: Bench) -> Iterator[Goal]:
    """read_mesh on one rank, with its checks and the Firedrake mesh."""
    sizes = [max(4, round(bench.n * k / 64)) for k in (22, 50)]
    run = bench.measure("reading", 1, sizes=sizes, repeats=bench.repeats)
    few, many = run["cells"]
    head("Format", f"{few:,} cells, s", f"{many:,} cells, s", "Growth for ten times the cells")
    growths = []
    for name, (short, long) in run["seconds"].items():
        growths.append(10 * (long / many) / (short / few))
        row(name, short, long, growths[-1])
    row("Of that, the search for contacts", *run["contact_seconds"], "")
    fastest = np.min(list(run["seconds"].values()), axis=0)
    added = np.max(run["contact_seconds"] / (fastest - run["contact_seconds"]))
    yield Goal("What the search for contacts adds to read_mesh", float(added), "≤", 0.45)
    yield Goal("Most growth of reading for ten times the cells", max(growths), "≤", 13.5)


SECTIONS = {section.__name__: section for section in (adaptive, estimate, unstructured, reading)}


def _add_errors(levels: list[Record], graded: list[Record]) -> tuple[float, list[float]]:
    """Add each level's errors. Return the reference's J, and estimates of its own two errors.

    Those are a quarter of its distance from the reference of the coarser pair of meshes. That
    assumes no more than the order 2 which the meshes have without extrapolation.
    """
    (rough_objective, rough_state), (objective, state) = (
        (
            (4 * fine["objective"] - coarse["objective"]) / 3,
            extrapolated(np.load(coarse["grid"]), np.load(fine["grid"])),
        )
        for coarse, fine in itertools.pairwise(graded)
    )
    for level in levels:
        level["state_error"] = distance(np.load(level["samples"]), state)
        level["objective_error"] = abs(level["objective"] - objective)
    return objective, [abs(objective - rough_objective) / 4, distance(state, rough_state) / 4]


def _adaptive_goals(
    rows: dict[str, list[Record]], largest: Record, stages: dict[str, float]
) -> Iterator[Goal]:
    ratio = rows["energy"][-1]["objective_error"] / rows["uniform"][-1]["objective_error"]
    yield Goal("Goal energy over uniform: error in J", ratio, "≤", 1)
    yield Goal(
        f"GiB for {largest['levels'][-1]['vertices']:,} vertices", largest["peak_gib"], "<", 16
    )
    solving = stages["mesh"] + stages["solve"]
    share = (sum(stages.values()) - solving) / solving
    yield Goal("Estimating to transferring, over building and solving", share, "≤", 1)
    most = max(max(level.get("iterations") or [0]) for level in itertools.chain(*rows.values()))
    yield Goal("Most GMRES iterations a step on adapted meshes", most, "≤", 25)


def _draw(rows: dict[str, list[Record]], path: Path) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for ax, (key, title) in zip(figure.subplots(1, 2), ERRORS.items(), strict=True):
        for (name, levels), style in zip(rows.items(), ("s-", "o-", "^-", "v-"), strict=True):
            ax.loglog(
                *([level[k] for level in levels] for k in ("vertices", key)), style, label=name
            )
        ax.axhline(rows["uniform"][-1][key], color="0.6", linestyle=":")
        ax.set(xlabel="vertices", title=f"Sparse turning wave: {title}")
        ax.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
