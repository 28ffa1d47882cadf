"""The tables of docs/performance.md. Each function prints one, and yields the goals it bears on."""

import itertools
import operator
import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from harness.goals import Goal, head, row, text
from harness.launch import Launcher, Record

CASES = {
    "moving target, sparse": {"example": "moving_target", "mu": 4e-3},
    "moving target, nonsparse": {"example": "moving_target", "mu": 0},
    "turning wave, sparse": {"example": "turning_wave", "mu": 1e-4},
    "turning wave, nonsparse": {"example": "turning_wave", "mu": 0},
}
TARGET, WAVE = SPARSE = "moving target, sparse", "turning wave, sparse"


@dataclass(frozen=True)
class Bench:
    """The settings of a run. `n` is the middle of its three sizes."""

    measure: Launcher
    n: int
    repeats: int
    peer_seconds: float
    pictures: Path = Path("output")

    def solves(self, case: str, n: int) -> dict[int, list[Record]]:
        """Return the repeated solves on one rank and on two, taken in turns."""
        runs: dict[int, list[Record]] = {1: [], 2: []}
        repeats = self.repeats if case in SPARSE else 1
        for repeat, ranks in itertools.product(range(repeats), runs):
            job = {**CASES[case], "scheme": "consistent", "n": n, "details": True}
            runs[ranks].append(self.measure("solve", ranks, repeat, **job))
        return runs


def mesh(bench: Bench) -> Iterator[Goal]:
    """Building the mesh, until it is ready for assembly."""
    head("Ranks", "box_mesh, s", "UnitCubeMesh, s", "Ratio", "box_mesh, GiB", "UnitCubeMesh, GiB")
    for ranks, bound in ((1, 1), (2, 1.7)):
        ours, theirs = (
            bench.measure("mesh", ranks, n=bench.n, builder=builder)
            for builder in ("box_mesh", "UnitCubeMesh")
        )
        ratio = theirs["seconds"] / ours["seconds"]
        row(ranks, ours["seconds"], theirs["seconds"], ratio, ours["peak_gib"], theirs["peak_gib"])
        yield Goal(f"UnitCubeMesh over box_mesh on {ranks} rank(s)", ratio, "≥", bound)


def phases(bench: Bench) -> Iterator[Goal]:
    """The solve on one rank, mesh excluded, in products with its Jacobian."""
    columns = []
    for case in CASES:
        runs = [_in_products(run) for run in bench.solves(case, bench.n)[1]]
        columns.append(sorted(runs, key=operator.itemgetter("whole solve"))[len(runs) // 2])
    head("Phase", *CASES)
    for name in columns[0]:
        row(name, *(column[name] for column in columns))
    for case, column in zip(CASES, columns, strict=True):
        bound = 450 if "target" in case else 1100
        yield Goal(f"Jacobian products, {case}", column["whole solve"], "≤", bound)


def speedup(bench: Bench) -> Iterator[Goal]:
    """One rank against two, mesh included. The ceiling is what two solves side by side reach."""
    head("Case", "1 rank, s", "of that mesh", "2 ranks, s", "of that mesh", "Ratio", "Ceiling")
    for case in CASES:
        runs = bench.solves(case, bench.n).values()
        one, two = ([_median(r, _total), _median(r, lambda r: r["mesh_seconds"])] for r in runs)
        job = {**CASES[case], "n": bench.n}
        both = [bench.measure("side_by_side", 2, k, **job) for k in range(3 * (case == TARGET))]
        ceiling = 2 * one[0] / _median(both, lambda run: run["seconds"]) if both else ""
        row(case, *one, *two, one[0] / two[0], ceiling)
        yield Goal(f"Two ranks over one, {case}", one[0] / two[0], "≥", 1.15)


def agreement(bench: Bench) -> Iterator[Goal]:
    """The result on several ranks, at rtol=1e-10."""
    head("Case", "Ranks", "J", "Relative to one rank", "Newton steps", "GMRES in all")
    distances, growths = [], []
    for case, ranks in itertools.product(SPARSE, (1, 2, 3, 8)):
        job = {**CASES[case], "scheme": "consistent", "n": bench.n, "rtol": 1e-10}
        one, run = bench.measure("solve", 1, **job), bench.measure("solve", ranks, **job)
        distances.append(abs(run["objective"] / one["objective"] - 1))
        growths.append(run["iterations"] / one["iterations"])
        row(case, ranks, f"{run['objective']:.12e}", f"{distances[-1]:.0e}", *_work(run))
    yield Goal("Distance of J from that on one rank", max(distances), "≤", 1e-8)
    yield Goal("Growth of GMRES iterations with the ranks", max(growths), "≤", 1.5)


def best_peer(bench: Bench, case: str, limit: float, **grid: int) -> tuple[int, str, Record]:
    """Return the peer's better number of ranks and its better start, with that run."""
    trial = {k: bench.measure("peer_gradient", k, **CASES[TARGET], **grid) for k in (1, 2)}
    ranks = min(trial, key=lambda k: trial[k]["seconds"])
    job = {**CASES[case], **grid, "limit": limit}
    starts = {"nested": bench.measure("peer_solve", ranks, **job)}
    if starts["nested"]["converged"]:  # On an easy problem the coarse meshes may not pay.
        starts["cold"] = bench.measure("peer_solve", ranks, **job, nested=False)
    return ranks, *min(starts.items(), key=lambda k: (not k[1]["converged"], k[1]["seconds"]))


def peer(bench: Bench) -> Iterator[Goal]:
    """Time stepping with pyadjoint against stcontrol. ≥ marks a peer stopped at its time limit."""
    head(
        *("Case", "n", "Peer's ranks", "Peer's start", "Peer's gradients", "Peer, s"),
        *("Our ranks", "With mesh, s", "Ratio", "Without mesh, s", "Ratio"),
    )
    ratios, distances = {}, []
    for case, n in itertools.product(SPARSE, (bench.n // 2, bench.n)):
        peer_ranks, start, theirs = best_peer(bench, case, bench.peer_seconds, n=n)
        ranks, runs = min(bench.solves(case, n).items(), key=lambda k: _median(k[1], _total))
        distances += [abs(run["objective"] / run["converged_objective"] - 1) for run in runs]
        ours = _median(runs, _total), _median(runs, lambda run: run["solve_seconds"])
        ratios[case, n] = [theirs["seconds"] / seconds for seconds in ours]
        mark = "" if theirs["converged"] else "≥ "
        gradients, seconds, whole, solve = (
            mark + text(x) for x in (theirs["gradients"], theirs["seconds"], *ratios[case, n])
        )
        row(case, n, peer_ranks, start, gradients, seconds, ranks, ours[0], whole, ours[1], solve)
    yield Goal("Distance of our timed J from our converged J", max(distances), "≤", 1e-4)
    yield Goal(f"Peer over us, wave at n = {bench.n // 2}", ratios[WAVE, bench.n // 2][0], "≥", 30)
    whole, _ = ratios[TARGET, bench.n]
    yield Goal(f"Peer over us, moving target at n = {bench.n}", whole, "≥", 15)


def full(bench: Bench) -> Iterator[Goal]:
    """The paper's cases on two ranks."""
    head("Case", "Scheme", "n", "J", "Steps", "GMRES", "Mesh, s", "Solve, s", "Peak, GiB")
    pairs = []
    for case, scheme in itertools.product(CASES, ("paper", "consistent")):
        pairs.append([])
        for n in (bench.n, 2 * bench.n):
            run = bench.measure("solve", 2, **CASES[case], scheme=scheme, n=n)
            costs = run["mesh_seconds"], run["solve_seconds"], run["peak_gib"]
            row(case, scheme, n, f"{run['objective']:.6e}", *_work(run), *costs)
            pairs[-1].append(run)
    for name, quantity, relation, bound in (
        ("Most Newton steps", lambda run: run["steps"], "≤", 8),
        ("Most GiB over all ranks", lambda run: run["peak_gib"], "≤", 6.5),
        ("Most minutes", lambda run: _total(run) / 60, "≤", 5),
    ):
        worst = max(quantity(large) for _, large in pairs)
        yield Goal(f"{name} at n = {2 * bench.n}", worst, relation, bound)
    for name, quantity, bound in (
        ("time", _total, 11),
        ("memory", lambda run: run["peak_gib"], 8.5),
        ("GMRES iterations a step", lambda run: run["iterations"] / run["steps"], 1.3),
        ("GMRES iterations in all", lambda run: run["iterations"], 1.4),
    ):
        growth = max(quantity(large) / quantity(small) for small, large in pairs)
        yield Goal(f"Most growth of {name} when n doubles", growth, "≤", bound)


def cuts(bench: Bench) -> Iterator[Goal]:
    """One cut in time at the full size, on two ranks, against the shortest Newton step there."""
    run = bench.measure("cut", 2, n=2 * bench.n)
    head("Cut", "Time, s", "Over a Newton step", "Added memory, GiB")
    for name, (seconds, gib) in run["cuts"].items():
        row(name, seconds, seconds / run["step_seconds"], gib)
    seconds, gib = map(max, zip(*run["cuts"].values(), strict=True))
    yield Goal("A cut over a Newton step", seconds / run["step_seconds"], "<", 1)
    yield Goal("GiB that a cut adds", gib, "<", 2)


SECTIONS = {k.__name__: k for k in (mesh, phases, speedup, agreement, peer, full, cuts)}


def _in_products(run: Record) -> dict[str, float]:
    seconds = dict(run["phase_seconds"])
    seconds["other"] = run["solve_seconds"] - sum(seconds.values())
    seconds |= {"whole solve": run["solve_seconds"], "a second solve": run["second_solve_seconds"]}
    products = {name: round(value / run["product_seconds"]) for name, value in seconds.items()}
    return products | {"one product, ms": 1000 * run["product_seconds"]}


def _total(run: Record) -> float:
    return run["mesh_seconds"] + run["solve_seconds"]


def _work(run: Record) -> tuple[int, int]:
    return run["steps"], run["iterations"]


def _median(runs: list[Record], quantity: Callable[[Record], float]) -> float:
    return statistics.median(map(quantity, runs))
