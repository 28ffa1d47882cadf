"""Print every figure of speed and memory in docs/performance.md, as Markdown tables.

All sections take about two hours on two cores and need 18 GiB. The script starts mpiexec itself.
It exits with status 1 if a goal is missed or a measurement fails. The goals are meant for the
default size.
"""

import argparse
import json
import os
import sys
from dataclasses import asdict
from pathlib import Path

from harness.goals import Goal, print_goals
from harness.launch import Launcher
from sections import (
    body_tables,
    control_and_system_tables,
    goal_tables,
    paper_case_tables,
    term_and_path_tables,
    unstructured_tables,
)

FORMAT_VERSION = 1
SECTIONS = paper_case_tables.SECTIONS | unstructured_tables.SECTIONS | term_and_path_tables.SECTIONS
SECTIONS |= control_and_system_tables.SECTIONS | goal_tables.SECTIONS | body_tables.SECTIONS


def parse() -> argparse.Namespace:
    """Read the flags. A file that cannot be written stops the run now."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS), help="sections to run")
    add("--n", type=int, default=64, help="the sizes are n/2, n and 2n (default 64)")
    add("--repeats", type=int, default=5, help="runs behind each median (default 5)")
    add("--peer-seconds", type=float, default=120, help="its limit on each mesh (default 120)")
    add("--json", type=Path, help="also write the goals and all measurements to this file")
    args = parser.parse_args()
    for flag, least in (("n", 4), ("repeats", 1), ("peer_seconds", 0)):
        if not getattr(args, flag) >= least:
            parser.error(f"--{flag.replace('_', '-')} must be at least {least}")
    if args.json:
        written = args.json if args.json.exists() else args.json.parent
        if args.json.is_dir() or not os.access(written, os.W_OK):
            parser.error(f"--json: cannot write {args.json}")
    if int(os.environ.get("OMPI_COMM_WORLD_SIZE", os.environ.get("PMI_SIZE", 1))) > 1:
        parser.error("run this script without mpiexec, which it starts itself")
    return args


def main() -> int:
    """Run the sections, and then list the goals."""
    args = parse()
    bench = paper_case_tables.Bench(Launcher(), args.n, args.repeats, args.peer_seconds)
    goals: list[Goal] = []
    passed = False
    try:
        for name in args.only:
            print(f"{SECTIONS[name].__doc__}\n", flush=True)
            try:
                goals += SECTIONS[name](bench)
            except RuntimeError as error:  # The other sections still have figures to give.
                print(error)
                goals.append(Goal(f"Failed measurements in {name}", 1, "≤", 0))
            print()
        print_goals(goals)
        passed = all(goal.met for goal in goals)
    finally:  # A run that fails or is interrupted keeps what it has measured.
        if args.json:
            document = {
                "format_version": FORMAT_VERSION,
                "passed": passed,
                "goals": [asdict(goal) | {"met": goal.met} for goal in goals],
                "measurements": bench.measure.records,
            }
            args.json.write_text(json.dumps(document, indent=1) + "\n", encoding="utf-8")
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
