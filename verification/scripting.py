"""What the verification scripts share: their flags, their files and their exit status."""

import argparse
import json
import math
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import firedrake as fd
from firedrake.petsc import PETSc
from matplotlib.figure import Figure

import stcontrol as stc
from stcontrol.verification import Report, verify

say = PETSc.Sys.Print  # Prints once under MPI.

EXAMPLES = {"moving target": stc.examples.moving_target, "turning wave": stc.examples.turning_wave}
SCHEMES = ["causal", "consistent", "paper", "upwind"]
# The control of "causal" is constant within a step, and modes that respond within one lag by half
# of it. So with equal steps its state nears the rate 2 slowly, and a study takes shorter ones.
STEPS_IN_TIME = dict.fromkeys(SCHEMES, 1) | {"causal": 4}
FORMAT_VERSION = 1


def steps(text: str) -> int:
    """Read a number of steps along an axis."""
    if int(text) < 2:
        raise argparse.ArgumentTypeError("must be at least 2")
    return int(text)


def parse(parser: argparse.ArgumentParser, name: str, argv: list[str] | None) -> argparse.Namespace:
    """Add --output and --json and read the flags. A file that cannot be written stops the run."""
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("output"),
        help=f"folder for {name}.png (default output)",
    )
    parser.add_argument("--json", type=Path, help="also write the numbers to this file")
    args = parser.parse_args(argv)
    PETSc.Options()["options_left"] = False  # PETSc reads the command line too.
    args.plot = args.output / f"{name}.png"
    for path in filter(None, [args.plot, args.json]):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            parser.error(f"cannot make the folder {path.parent}: {error.strerror}")
        if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
            parser.error(f"cannot write {path}")
    return args


def verify_examples(
    description: str | None, name: str, argv: list[str] | None, *, taylor: bool
) -> tuple[argparse.Namespace, dict[str, Report]]:
    """Print and return the Taylor tests, or else all other checks, for the paper's examples."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--n", type=steps, default=8, help="steps along each axis (default 8)")
    parser.add_argument("--scheme", choices=SCHEMES, help="only this scheme")
    args = parse(parser, name, argv)
    mesh, reports = stc.box_mesh(args.n), {}
    for example, problem in EXAMPLES.items():
        for scheme in [args.scheme] if args.scheme else SCHEMES:
            report = verify(problem(), mesh, scheme=scheme, progress=False)
            # A row without a number may stand for checks of either kind that were not made.
            checks = [
                check
                for check in report.checks
                if check.name.startswith("Taylor") == taylor or check.verdict == "NOT CHECKED"
            ]
            shown = Report(f"{example.capitalize()}. {report.title}", tuple(checks))
            reports[f"{example}, {scheme}"] = shown
            say(f"{shown}\n")
    return args, reports


def finish_reports(args: argparse.Namespace, figure: Figure, reports: dict[str, Report]) -> int:
    """Call `finish` for these reports."""
    results = {title: [asdict(check) for check in r.checks] for title, r in reports.items()}
    return finish(args, figure, results, all(report.passed for report in reports.values()))


def finish(args: argparse.Namespace, figure: Figure, results: Any, passed: bool | None) -> int:
    """Write the plot and the JSON, and return the exit status. None stands for no verdict."""
    if fd.COMM_WORLD.rank == 0:
        figure.savefig(args.plot, dpi=110)
        if args.json:
            document = {"format_version": FORMAT_VERSION, "passed": passed, "results": results}
            args.json.write_text(json.dumps(_plain(document), indent=1) + "\n", encoding="utf-8")
    verdict = {True: "PASSED. ", False: "NOT PASSED. ", None: ""}[passed]
    say(f"{verdict}The plot is {args.plot}")
    return int(passed is False)


def _plain(value: Any) -> Any:
    """Replace NaN and infinities, which JSON does not have, by null."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
