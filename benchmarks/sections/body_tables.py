"""The tables of docs/performance.md for d = 3."""

import statistics
from collections.abc import Iterator

from harness.goals import Goal, head, row, text
from harness.launch import Record

from sections.paper_case_tables import TARGET, Bench, best_peer

_COLUMNS = "Vertices", "Pentatopes", "J", "GMRES in each step", "Whole run, s", "kB a vertex"


def body(bench: Bench) -> Iterator[Goal]:
    """The sparse moving target for d = 3, on one rank. The memory is the whole process's peak."""
    head("n", *_COLUMNS, "Products")
    runs = [bench.measure("body", 1, n=max(bench.n // k, 2), product=True) for k in (4, 2)]
    for run in runs:
        row(run["n"], *_cells(run), run["seconds"] / run["product_seconds"])
    name, (before, after) = f"for d = 3 at n = {run['n']}", (_mean(k) for k in runs)
    yield Goal(f"Newton steps {name}", len(run["iterations"]), "≤", 6)
    yield Goal(f"kB for each vertex {name}", _kilobytes(run), "≤", 5)
    yield Goal(f"The run in products {name}", run["seconds"] / run["product_seconds"], "≤", 1500)
    yield Goal(f"Growth of the GMRES iterations a step {name}", after / before, "≤", 4 / 3)


def body_peer(bench: Bench) -> Iterator[Goal]:
    """Time stepping with pyadjoint against stcontrol for d = 3. Each has its better ranks."""
    head(
        *("n", "Peer's ranks", "Peer's start", "Peer's J", "Peer's gradients", "Peer, s"),
        *("Our ranks", "Our J", "With mesh, s", "Ratio"),
    )
    n = max(3 * bench.n // 8, 2)
    *choices, theirs = best_peer(bench, TARGET, 5 * bench.peer_seconds, n=n, d=3)
    runs = [bench.measure("body", ranks, n=n, to_the_end=True) for ranks in (1, 2)]
    ours = min(runs, key=lambda run: run["seconds"])
    ratio, mark = theirs["seconds"] / ours["seconds"], "" if theirs["converged"] else "≥ "
    costs = (mark + text(k) for k in (theirs["gradients"], theirs["seconds"]))
    objectives = [f"{run['objective']:.4e}" for run in (theirs, ours)]
    own = ours["ranks"], objectives[1], ours["seconds"]
    row(n, *choices, objectives[0], *costs, *own, mark + text(ratio))
    distance = abs(ours["objective"] / ours["converged_objective"] - 1)
    yield Goal("Distance of our timed J from our converged J for d = 3", distance, "≤", 1e-4)
    yield Goal(f"Peer over us for d = 3 at n = {n}", ratio, "≥", 5)


def largest_bodies(bench: Bench) -> Iterator[Goal]:
    """The largest runs for d = 3, on one rank. They need 18 GiB."""
    head("Mesh", "n", *_COLUMNS, "Peak, GiB")
    for name, what, n in (("cube", "body", 41), ("Gmsh ball", "solid", 30)):
        run = bench.measure(what, 1, n=max(n * bench.n // 64, 2))
        row(name, run["n"], *_cells(run), run["peak_gib"])
        yield Goal(f"Newton steps on the largest {name}", len(run["iterations"]), "≤", 6)


def _cells(run: Record) -> tuple[object, ...]:
    sizes = f"{run['vertices']:,}", f"{run['cells']:,}", f"{run['objective']:.5e}"
    return *sizes, ", ".join(map(str, run["iterations"])), run["seconds"], _kilobytes(run)


def _kilobytes(run: Record) -> float:
    return float(run["peak_gib"] * 2**30 / 1000 / run["vertices"])


def _mean(run: Record) -> float:
    return statistics.mean(run["iterations"] or [1])


SECTIONS = {section.__name__: section for section in (body, body_peer, largest_bodies)}
