"""Time the meshes and the paper's cases at full size, here and at a git revision.

It needs 16 GiB. The script exits with status 1 on a regression.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from harness.goals import Goal, head, row, verdict
from harness.launch import RELEASE, ROOT, Record, environment, export, launch
from sections.paper_case_tables import CASES, TARGET, WAVE

Roots = tuple[Path, Path]

# Each time is of a single run, and those vary by this factor.
SLOWER = 1.25
LARGER = 1.05
OF_THE_RELEASE = {"time": 0.6, "memory": 0.55}  # The goals of the sparse wave.


def meshes(roots: Roots, n: int, folder: Path) -> Iterator[Goal]:
    """Each source of a mesh, until it is ready for assembly."""
    head("Mesh", "Ranks", "Cells", "Before, s", "Now, s", "Ratio")
    others = ((source, n // 2, 1) for source in ("cylinder", "file", "adapted", "loaded"))
    for source, size, count in (("box", n // 2, 1), ("box", n, 2), *others):
        script = [sys.executable, "-m", "sections.mesh_sources"]
        command = ["mpiexec", "-n", str(count), *script, json.dumps([source, size, str(folder)])]
        options = {"cwd": ROOT / "benchmarks", "stdout": subprocess.PIPE}
        runs = (
            subprocess.run(command, env=environment(count, k), check=True, **options) for k in roots
        )
        (_, before), (cells, now) = (json.loads(run.stdout.splitlines()[-1]) for run in runs)
        row(source, count, f"{cells:,}", before, now, now / before)
        yield Goal(f"Time of the mesh: {source}, {count} rank(s)", now / before, "≤", SLOWER)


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
        times = before, now, new["mesh_seconds"], now / before
        memory = old["peak_gib"], new["peak_gib"]
        row(name, f"{new['objective']:.6e}", change, new["steps"], *times, *memory, *growths)
        yield Goal(f"Time, {name}", now / before, "≤", SLOWER)
        yield Goal(f"Memory, {name}", memory[1] / memory[0], "≤", LARGER)
        yield Goal(f"Change of J, {name}", change, "≤", 1e-5)


def wave(roots: Roots, n: int, _: Path) -> Iterator[Goal]:
    """The sparse wave on two ranks, mesh included, and then with 1.4 times the steps."""
    head("Version", "n", "J", "Mesh, s", "Solve, s", "GiB")
    runs = []
    for name, root, size in ("Before", roots[0], n), *(("Now", ROOT, k) for k in (n, n * 45 // 32)):
        runs.append(run := _solve(WAVE, size, root))
        costs = run["mesh_seconds"], run["solve_seconds"], run["peak_gib"]
        row(name, size, f"{run['objective']:.8e}", *costs)
    old, new = runs[:2]
    before, now = (k["mesh_seconds"] + k["solve_seconds"] for k in (old, new))
    ratios = {"time": now / before, "memory": new["peak_gib"] / old["peak_gib"]}
    for name, ratio in ratios.items():
        yield Goal(f"The wave's {name} over that before", ratio, "≤", OF_THE_RELEASE[name])
    yield Goal("Change of its J", abs(new["objective"] / old["objective"] - 1), "≤", 1e-5)


def ranks(_: Roots, n: int, __: Path) -> Iterator[Goal]:
    """The sparse moving target on two ranks, beside two processes that each solve it alone."""
    head("n", "Two ranks, s", "Side by side, s", "Share of their gain")
    for size in n // 2, n:
        run = _solve(TARGET, size, ROOT)
        both = launch({"what": "side_by_side", **CASES[TARGET], "n": size}, 2)["seconds"]
        share = both / 2 / (seconds := run["mesh_seconds"] + run["solve_seconds"])
        row(size, seconds, both, share)
    yield Goal(f"Gain of two ranks over that of two processes, n = {n}", share, "≥", 0.9)


def unstructured(roots: Roots, n: int, _: Path) -> Iterator[Goal]:
    """The plate with a hole, on two ranks."""
    head("Vertices", "Before, s", "Now, s", "Ratio")
    old, new = (launch({"what": "plate", "n": round(93 * n / 128)}, 2, root) for root in roots)
    ratio = new["seconds"] / old["seconds"]
    row(f"{new['vertices']:,}", old["seconds"], new["seconds"], ratio)
    yield Goal("Time of the plate", ratio, "≤", SLOWER)
    yield Goal("Steps of the plate", len(new["iterations"]), "≤", 8)


def _solve(case: str, n: int, root: Path) -> Record:
    return launch({"what": "solve", **CASES[case], "scheme": "consistent", "n": n}, 2, root)


SECTIONS = {section.__name__: section for section in (meshes, cases, wave, ranks, unstructured)}


def main() -> int:
    """Export the revision, and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", nargs="?", default=RELEASE, help="what to compare with")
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
    return verdict(goals)


if __name__ == "__main__":
    sys.exit(main())
