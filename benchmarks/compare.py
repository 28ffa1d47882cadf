"""Time some solves in this checkout and at a git revision, in turns, and fail on a regression.

Each side runs its own measure.py. The least of the repeats counts, since noise only adds time. The
script exits with status 1 if a solve has become slower, needs more memory, or has another J.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from harness.goals import Goal, head, row, verdict
from harness.launch import RELEASE, ROOT, Record, environment, export, launch
from sections.paper_case_tables import CASES

Roots = tuple[Path, Path]

# The least of three runs of one program varies by about half of the first of these.
SLOWER, LARGER = 1.1, 1.1
SAME_J = 1e-5
# Shapes were sampled at the cells' centres in 0.2.0, and are integrated now. That differs by h².
SAME_J_OF_ACTUATORS = 1e-3
_OF_A_KIND = f"""
import sys
sys.path.append({str(ROOT / "benchmarks")!r})
import dataclasses, stcontrol as stc
from sections.control_and_system_jobs import kinds
stc.solve(dataclasses.replace(stc.examples.moving_target(), **kinds()[{{!r}}]), stc.box_mesh(16))
"""


def jobs(n: int, with_features: bool) -> dict[str, Record]:
    """Return the paper's four cases, and one problem for each feature that has its own code."""
    found = {
        name: {"what": "solve", **case, "scheme": "consistent", "n": n}
        for name, case in CASES.items()
    }
    if with_features:
        for kind in "wall", "5 actuators", "sparsity in time":
            found[kind] = {"what": "of_a_kind", "kind": kind, "n": 3 * n // 4}
        found["system"] = {"what": "pulse", "d": 2, "n": n // 2}
        found["Gmsh mesh"] = {"what": "plate", "n": 5 * n // 8}
    return found


def compared(name: str, job: Record, roots: Roots, ranks: int, repeats: int) -> Iterator[Goal]:
    """Print one row. A ratio that looks like a regression gets twice the turns, on both sides."""
    turns: list[list[Record]] = []

    def least(*keys: str) -> list[float]:
        sides = zip(*turns, strict=True)
        return [min(sum(run.get(key, 0) for key in keys) for run in side) for side in sides]

    while len(turns) < 2 * repeats:
        turns.append([launch(job, ranks, root) for root in roots])
        before, now = least("solve_seconds", "seconds")
        if len(turns) >= repeats and now <= SLOWER * before:
            break
    whole = least("solve_seconds", "seconds", "mesh_seconds")
    memory = least("peak_gib")
    growth = memory[1] / memory[0] if memory[0] else None
    old, new = turns[0]
    change = abs(new["objective"] / old["objective"] - 1)
    steps = ", ".join(str(run.get("steps") or len(run["iterations"])) for run in (old, new))
    row(name, before, now, now / before, whole[1] / whole[0], growth or "", change, steps)
    yield Goal(f"Time, {name}", now / before, "≤", SLOWER)
    yield Goal(f"J, {name}", change, "≤", SAME_J_OF_ACTUATORS if "actuators" in name else SAME_J)
    if growth:
        yield Goal(f"Memory, {name}", growth, "≤", LARGER)


def first_runs(roots: Roots, repeats: int) -> Iterator[Goal]:
    """Print what some programs take with no kernels cached, beyond what they take with them."""
    code, *_ = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    programs = {"the README's example": (code, SLOWER)} | {
        kind: (_OF_A_KIND.format(kind), 0.5) for kind in ("wall", "5 actuators")
    }

    def seconds(code: str, root: Path) -> float:
        with tempfile.TemporaryDirectory() as cache:
            caches = {"FIREDRAKE_CACHE_DIR": cache, "XDG_CACHE_HOME": cache}
            variables, marks = environment(1, root) | caches, [time.perf_counter()]
            for _ in range(2):
                command = [sys.executable, "-c", code]
                subprocess.run(
                    command, cwd=cache, env=variables, stdout=subprocess.PIPE, check=True
                )
                marks.append(time.perf_counter())
        return (marks[1] - marks[0]) - (marks[2] - marks[1])

    head("Program", "Compiling before, s", "Now, s", "Ratio")
    for name, (code, bound) in programs.items():
        turns = ([seconds(code, root) for root in roots] for _ in range(repeats))
        before, now = map(min, zip(*turns, strict=True))
        row(name, before, now, now / before)
        yield Goal(f"Compiling, {name}", now / before, "≤", bound)


def main() -> int:
    """Export the revision, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("revision", nargs="?", default=RELEASE, help="what to compare with (default: the release)")
    add("--n", type=int, default=48, help="the size of the mesh (default 48)")
    add("--repeats", type=int, default=3, help="(default 3)")
    add("--ranks", type=int, default=1, help="(default 1)")
    add("--features", action="store_true", help="add other controls, a system and a Gmsh mesh")
    add("--first-run", action="store_true", help="time the compiling instead")
    args = parser.parse_args()
    if min(args.n, args.repeats, args.ranks) < 1:
        parser.error("--n, --repeats and --ranks must be at least 1")
    with tempfile.TemporaryDirectory() as folder:
        export(args.revision, Path(folder))
        roots = Path(folder), ROOT
        if args.first_run:
            return verdict(list(first_runs(roots, args.repeats)))
        ratios = "Ratio", "with the mesh", "of memory"
        head("Case", "Solve before, s", "Solve now, s", *ratios, "Change of J", "Steps")
        goals = []
        for name, job in jobs(args.n, args.features).items():
            goals += compared(name, job, roots, args.ranks, args.repeats)
    return verdict(goals)


if __name__ == "__main__":
    sys.exit(main())
