"""Run all benchmarks, which is what `make benchmark` does, and keep what each prints.

The parts that count steps and failures run two at a time. The timed ones then have the machine to
themselves. A part that fails or misses a goal stops no other, and the script exits with status 1.
"""

import argparse
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from goals import head, row
from launch import ROOT

RELEASE = "5bc5f6a"
# The longest come first, so that both cores finish together.
PAIRED = {
    "fronts": ["front_sweep.py"],
    "sweep": ["robustness.py"],
    "sweep-terms": ["robustness.py", "--terms"],
    "sweep-controls": ["robustness.py", "--controls"],
    "sweep-systems": ["robustness.py", "--systems", "--count", "100"],
    "published": ["published.py"],
    "stepper": ["front_sweep.py", "--stepper", "--count", "40"],
    "kills": ["kills.py"],
}
ALONE = {
    "sweep-meshes": ["robustness.py", "--meshes", "--count", "100"],
    "full-size": ["full_size.py", RELEASE],
    "tables": ["run.py"],
}


def run(name: str, folder: Path) -> bool:
    """Run one part with its output in the folder, and return whether it has passed."""
    script, *flags = (PAIRED | ALONE)[name]
    command = [sys.executable, "-u", str(ROOT / "benchmarks" / script), *flags]
    path, start = folder / f"{name}.md", time.perf_counter()
    with path.open("wb") as log:
        ended = subprocess.run(command, stdout=log, stderr=subprocess.STDOUT)
    row(name, (time.perf_counter() - start) / 60, "NO" if ended.returncode else "yes", path)
    return not ended.returncode


def main() -> int:
    """Run the parts, and print a row as each one ends."""
    names = [*PAIRED, *ALONE]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names, help="parts to run")
    parser.add_argument("--output", type=Path, default=Path("output", "benchmark"), help="folder")
    args = parser.parse_args()
    try:
        args.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--output: {error}")
    head("Part", "Minutes", "Passed", "Output")
    passed: list[bool] = []
    for parts, workers in ((PAIRED, 2), (ALONE, 1)):
        pool = ThreadPoolExecutor(workers)
        try:
            passed += pool.map(lambda k: run(k, args.output), (k for k in parts if k in args.only))
        finally:  # Ctrl-C must not start the next part.
            pool.shutdown(cancel_futures=True)
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
