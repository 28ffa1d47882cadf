"""Time the paper's four cases in this checkout and at a git revision, in turns.

Each side runs its own measure.py. The least of the repeats counts, since noise only adds time. The
script exits with status 1 if a solve has become over 5 % slower.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from goals import head, row
from launch import ROOT, environment, export, launch
from paper_case_tables import CASES

SLOWER = 1.05


def first_runs(roots: tuple[Path, Path], repeats: int) -> float:
    """Print the times of the README's example with no kernels cached, and return their ratio."""
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)

    def seconds(root: Path) -> float:
        with tempfile.TemporaryDirectory() as cache:
            variables = environment(1, root) | {
                "FIREDRAKE_CACHE_DIR": cache,
                "XDG_CACHE_HOME": cache,
            }
            start, command = time.perf_counter(), [sys.executable, "-c", code]
            subprocess.run(command, cwd=cache, env=variables, stdout=subprocess.PIPE, check=True)
            return time.perf_counter() - start

    before, now = map(min, zip(*(list(map(seconds, roots)) for _ in range(repeats)), strict=True))
    head("Work", "Before, s", "Now, s", "Ratio")
    row("The README's example, uncached", before, now, now / before)
    return now / before


def main() -> int:
    """Export the revision, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", help="what to compare with, such as HEAD~3")
    parser.add_argument("--n", type=int, default=48, help="the size of the mesh (default 48)")
    parser.add_argument("--repeats", type=int, default=3, help="(default 3)")
    parser.add_argument("--ranks", type=int, default=1, help="(default 1)")
    parser.add_argument(
        "--first-run", action="store_true", help="time the README's example instead"
    )
    args = parser.parse_args()
    if min(args.n, args.repeats, args.ranks) < 1:
        parser.error("--n, --repeats and --ranks must be at least 1")
    passed = True
    with tempfile.TemporaryDirectory() as folder:
        export(args.revision, Path(folder))
        if args.first_run:
            return int(first_runs((Path(folder), ROOT), args.repeats) > SLOWER)
        head(
            "Case",
            "Solve before, s",
            "Solve now, s",
            "Ratio",
            "Ratio with the mesh",
            "Change of J",
            "Steps",
        )
        for name, case in CASES.items():
            job = {"what": "solve", **case, "scheme": "consistent", "n": args.n}
            turns = [
                [launch(job, args.ranks, root) for root in (Path(folder), ROOT)]
                for _ in range(args.repeats)
            ]
            before, now, whole_before, whole_now = (
                min(sum(run[key] for key in keys) for run in side)
                for keys in (["solve_seconds"], ["solve_seconds", "mesh_seconds"])
                for side in zip(*turns, strict=True)
            )
            old, new = turns[0]
            gap, steps = (
                abs(new["objective"] / old["objective"] - 1),
                f"{old['steps']}, {new['steps']}",
            )
            row(name, before, now, now / before, whole_now / whole_before, gap, steps)
            passed &= now <= SLOWER * before
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
