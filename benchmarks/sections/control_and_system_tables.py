"""The tables of docs/performance.md on the kinds of control, and on systems."""

from collections.abc import Iterator

from harness.goals import Goal, head, row
from harness.launch import Record

from sections.paper_case_tables import Bench

KINDS = (
    "cells",
    "wall",
    "wall that radiates",
    "5 actuators",
    "50 actuators",
    "sparsity in space",
    "sparsity in time",
)
_WORK = "Newton steps", "Most GMRES", "Solve, s", "GiB"


def controls(bench: Bench) -> Iterator[Goal]:
    """The sparse moving target with each kind of control, on one rank and without the mesh."""
    head("Control", "Support", *_WORK, "Time over cells", "Memory over cells")
    for kind in KINDS:
        cells, run = (_median_run(bench, "of_a_kind", kind=k, n=bench.n) for k in (KINDS[0], kind))
        time, memory = (run[key] / cells[key] for key in ("seconds", "peak_gib"))
        row(kind, f"{run['support']:.0%}", *_work(run), time, memory)
        yield Goal(f"Newton steps, {kind}", len(run["iterations"]), "≤", 10)
        yield Goal(f"Time over cells, {kind}", time, "≤", 3 if "50" in kind else 2)
        yield Goal(f"Memory over cells, {kind}", memory, "≤", 2)


def systems(bench: Bench) -> Iterator[Goal]:
    """FitzHugh–Nagumo on one rank and without the mesh, and its first equation alone."""
    head("d", "Steps in time", "Components", "J", *_WORK)
    sizes = {
        1: (2 * bench.n, 4 * bench.n, 8 * bench.n),
        2: (bench.n // 2, 3 * bench.n // 4, bench.n),
    }
    for d, row_of_sizes in sizes.items():
        runs = [bench.measure("pulse", 1, d=d, n=n) for n in row_of_sizes]
        alone = bench.measure("pulse", 1, d=d, n=row_of_sizes[-1], components=1)
        for n, count, run in zip(
            (*row_of_sizes, row_of_sizes[-1]), (2, 2, 2, 1), (*runs, alone), strict=True
        ):
            row(d, n, count, f"{run['objective']:.5g}", *_work(run))
        most = [_work(run)[1] for run in runs]
        yield Goal(f"Most GMRES iterations a step, d = {d}", max(most), "≤", 20)
        yield Goal(f"Their rise with n, d = {d}", most[-1] - most[0], "≤", 2)
        for name, key in (("Time", "seconds"), ("Memory", "peak_gib")):
            yield Goal(
                f"{name} of two components over one, d = {d}", runs[-1][key] / alone[key], "≤", 4
            )


def known(bench: Bench) -> Iterator[Goal]:
    """Published problems with a wall control, and the pulse of FitzHugh–Nagumo."""
    head("Problem", "J₀", "known", "J", "known")
    for name, bound in (("linear", 0.005), ("nonlinear", 0.005), ("pulse", 0.01)):
        run = bench.measure("known_values", 1, name=name)
        row(name, *(f"{value:.4g}" if value else "" for value in (*run["free"], *run["least"])))
        gaps = [abs(ours / theirs - 1) for ours, theirs in (run["free"], run["least"]) if theirs]
        yield Goal(f"Distance from the known values, {name}", max(gaps), "≤", bound)


SECTIONS = {section.__name__: section for section in (controls, systems, known)}


def _median_run(bench: Bench, what: str, **job: object) -> Record:
    runs = [bench.measure(what, 1, repeat, **job) for repeat in range(min(bench.repeats, 3))]
    return sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]


def _work(run: Record) -> tuple[int, int, float, float]:
    steps = run["iterations"]
    return len(steps), max(steps, default=0), run["seconds"], run["peak_gib"]
