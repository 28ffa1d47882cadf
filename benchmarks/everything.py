"""Run the benchmarks, which is what `make benchmark` does, and keep what each prints.

By default those are the sweeps, and the comparison with the last release. The parts that count
steps and failures run two at a time. The timed ones then have the machine to themselves. A part
that finds a regression stops no other, and the script exits with status 1.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from harness import quick_kernels
from harness.goals import head, row
from harness.launch import ROOT

# The longest come first, so that both cores finish together.
PAIRED = {
    "all-fronts": ["front_sweep.py"],
    "published": ["published.py"],
    "rules": ["rules.py"],
    "sweep-controls": ["robustness.py", "--controls"],
    "sweep-bounds": ["robustness.py", "--bounds"],
    "sweep-infeasible": ["robustness.py", "--infeasible", "--count", "20"],
    "sweep-kinds": ["robustness.py", "--kinds"],
    "sweep-costs": ["robustness.py", "--costs"],
    "sweep-materials": ["robustness.py", "--materials"],
    "sweep-bodies": ["robustness.py", "--bodies", "--count", "50"],
    "sweep-systems": ["robustness.py", "--systems", "--count", "100"],
    "sweep-terms": ["robustness.py", "--terms"],
    "sweep": ["robustness.py"],
    "fronts": ["front_sweep.py", "--count", "40"],
    "stepper": ["front_sweep.py", "--stepper", "--count", "40"],
    "kills": ["kills.py"],
}
ALONE = {
    "release": ["compare.py", "--n", "64", "--features"],
    "sweep-meshes": ["robustness.py", "--meshes", "--count", "100"],
    "schemes": ["schemes.py"],
    "full-size": ["full_size.py"],
    "few-unknowns": ["few_unknowns.py"],
    "kinds": ["kinds_of_control.py"],
    "materials": ["materials.py"],
    "costs": ["costs.py"],
    "bounds": ["state_bounds.py"],
    "tables": ["run.py"],
}
LONG = {
    "all-fronts",
    "sweep-bodies",
    "sweep-materials",
    "sweep-kinds",
    "sweep-costs",
    "sweep-bounds",
    "sweep-infeasible",
    "published",
    "rules",
    "stepper",
    "kills",
    *ALONE,
} - {"release"}
TIMED = {
    "published",
    "release",
    "full-size",
    "few-unknowns",
    "materials",
    "kinds",
    "costs",
    "bounds",
    "tables",
}


def run(name: str, folder: Path, quick: dict[str, str]) -> bool:
    """Run one part with its output in the folder, and return whether it has passed."""
    script, *flags = (PAIRED | ALONE)[name]
    command = [sys.executable, "-u", str(ROOT / "benchmarks" / script), *flags]
    path, start = folder / f"{name}.md", time.perf_counter()
    with path.open("wb") as log:
        variables = os.environ | ({} if name in TIMED else quick)
        ended = subprocess.run(command, env=variables, stdout=log, stderr=subprocess.STDOUT)
    row(name, (time.perf_counter() - start) / 60, "NO" if ended.returncode else "yes", path)
    return not ended.returncode


def main() -> int:
    """Run the parts, and print a row as each one ends."""
    names = [*PAIRED, *ALONE]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, help="parts to run")
    parser.add_argument("--long", action="store_true", help=f"add {', '.join(sorted(LONG))}")
    parser.add_argument("--output", type=Path, default=Path("output", "benchmark"), help="folder")
    args = parser.parse_args()
    try:
        args.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--output: {error}")
    chosen = args.only or [name for name in names if args.long or name not in LONG]
    head("Part", "Minutes", "Passed", "Output")
    passed: list[bool] = []
    with tempfile.TemporaryDirectory() as headers:
        quick = quick_kernels.ENVIRONMENT | quick_kernels.precompile_headers(headers)
        run_here = partial(run, folder=args.output, quick=quick)
        for parts, workers in ((PAIRED, 2), (ALONE, 1)):
            pool = ThreadPoolExecutor(workers)
            try:
                passed += pool.map(run_here, (name for name in parts if name in chosen))
            finally:  # Ctrl-C must not start the next part.
                pool.shutdown(cancel_futures=True)
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
