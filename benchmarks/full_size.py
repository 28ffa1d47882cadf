"""Time the meshes, the paper's cases at full size and the plate, here and at a git revision.

It takes half an hour, and needs 16 GiB if the revision is the first release. The script exits with
status 1 if a goal is missed.
"""

import argparse
import functools
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from goals import Goal, head, print_goals, row
from launch import ROOT, Record, environment, export, launch
from paper_case_tables import CASES, WAVE
from unstructured_tables import AIMS

Roots = tuple[Path, Path]


def meshes(roots: Roots, n: int, folder: Path) -> Iterator[Goal]:
    """Each source of a mesh, until it is ready for assembly."""
    head("Mesh", "Ranks", "Cells", "Before, s", "Now, s", "Ratio")
    for source, size, ranks, bound in (
        ("box", n // 2, 1, 4),
        ("box", n, 2, 4),
        *((source, n // 2, 1, 2.5) for source in ("cylinder", "file", "adapted", "loaded")),
    ):
        script = [sys.executable, str(ROOT / "benchmarks" / "mesh_sources.py")]
        command = ["mpiexec", "-n", str(ranks), *script, json.dumps([source, size, str(folder)])]
        runs = (
            subprocess.run(command, env=environment(ranks, k), stdout=subprocess.PIPE, check=True)
            for k in roots
        )
        (_, before), (cells, now) = (json.loads(run.stdout.splitlines()[-1]) for run in runs)
        row(source, ranks, f"{cells:,}", before, now, before / now)
        yield Goal(f"Speed of the mesh: {source}, {ranks} rank(s)", before / now, "≥", bound)


def cases(roots: Roots, n: int, _: Path) -> Iterator[Goal]:
    """The paper's cases on two ranks, mesh included."""
    head(
        *("Case", "J", "Change of J", "Steps", "Before, s", "Now, s", "of that mesh", "Ratio"),
        *("Before, GiB", "Now, GiB", "Growth of time", "of memory"),
    )
    for name in CASES:
        old, new = (_solve(name, n, root) for root in roots)
        half = _solve(name, n // 2, roots[1])
        before, now, small = (k["mesh_seconds"] + k["solve_seconds"] for k in (old, new, half))
        change = abs(new["objective"] / old["objective"] - 1)
        growths = now / small, new["peak_gib"] / half["peak_gib"]
        times = before, now, new["mesh_seconds"], before / now
        memory = old["peak_gib"], new["peak_gib"]
        row(name, f"{new['objective']:.6e}", change, new["steps"], *times, *memory, *growths)
        yield Goal(f"Speed, {name}", before / now, "≥", 2.5)
        yield Goal(f"GiB, {name}", new["peak_gib"], "≤", 11)
        yield Goal(f"Change of J, {name}", change, "≤", 1e-5)
        yield Goal(f"Growth from n = {n // 2}, {name}", max(growths), "≤", 8.5)


def unstructured(roots: Roots, n: int, folder: Path) -> Iterator[Goal]:
    """On two ranks: the plate, and the wave with each goal beside the earlier uniform run."""
    head("Work", "Vertices", "Before, s", "Now, s", "Ratio")
    launch({"what": "plate", "n": 8}, 2, roots[0])  # The first release timed its compiler too.
    old, new = (launch({"what": "plate", "n": round(93 * n / 128)}, 2, root) for root in roots)
    ratio = old["seconds"] / new["seconds"]
    row("plate", f"{new['vertices']:,}", old["seconds"], new["seconds"], ratio)
    yield Goal("Speed of the plate", ratio, "≥", 2.5)
    yield Goal("Steps of the plate", len(new["iterations"]), "≤", 8)
    uniform = _solve(WAVE, n, roots[0])
    before = uniform["mesh_seconds"] + uniform["solve_seconds"]
    for goal, (_, share) in AIMS.items():
        job = {"max_vertices": max(1500, (n + 1) ** 3 // share), "goal": goal, "every_level": False}
        last = launch({"what": "adaptive_wave", "folder": str(folder), **job}, 2)["levels"][-1]
        row(
            f"goal {goal}",
            f"{last['vertices']:,}",
            before,
            last["seconds"],
            before / last["seconds"],
        )
        yield Goal(f"Speed of the goal {goal} over uniform", before / last["seconds"], "≥", 1)


@functools.cache
def _solve(case: str, n: int, root: Path) -> Record:
    return launch({"what": "solve", **CASES[case], "scheme": "consistent", "n": n}, 2, root)


SECTIONS = {section.__name__: section for section in (meshes, cases, unstructured)}


def main() -> int:
    """Export the revision, and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", help="what to compare with")
    parser.add_argument("--n", type=int, default=128, help="the full size (default 128)")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    args = parser.parse_args()
    if args.n < 16:
        parser.error("--n must be at least 16")
    goals: list[Goal] = []
    with tempfile.TemporaryDirectory() as folder:
        export(args.revision, old := Path(folder, "old"))
        for name in args.only:
            print(f"{SECTIONS[name].__doc__}\n", flush=True)
            goals += SECTIONS[name]((old, ROOT), args.n, Path(folder))
            print()
    print_goals(goals)
    return int(not all(goal.met for goal in goals))


if __name__ == "__main__":
    sys.exit(main())
