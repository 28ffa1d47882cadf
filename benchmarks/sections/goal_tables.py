"""The tables of docs/performance.md on adaptivity with a goal. For the wave, see `adaptive`."""

import itertools
import math
from collections.abc import Iterator, Sequence

from harness.goals import Goal, head, row

from sections.paper_case_tables import Bench

ACCURACY = 0.005


def effectivity(bench: Bench) -> Iterator[Goal]:
    """The estimate for J over its true error, on the last three levels. Both have bounds and μ."""
    head("Problem", "d", "Vertices", "Error in J, last", "Estimate over error")
    for name, d in itertools.product(("smooth", "moving layer"), (1, 2)):
        most = max(3000, bench.n**3 // (8 if d == 1 else 2))
        levels = bench.measure("effectivity", 2, name=name, d=d, max_vertices=most)["levels"][-3:]
        ratios = [estimate / error for _, estimate, error in levels]
        span = f"{levels[0][0]:,} to {levels[-1][0]:,}"
        row(name, d, span, f"{levels[-1][2]:.1e}", ", ".join(f"{k:.2f}" for k in ratios))
        yield Goal(f"Error in J over its estimate, {name}, d = {d}", 1 / min(ratios), "≤", 2)
        if (name, d) != ("moving layer", 2):  # There the error passes through zero.
            yield Goal(f"Estimate over the error in J, {name}, d = {d}", max(ratios), "≤", 2)


def front(bench: Bench) -> Iterator[Goal]:
    """The vertices from which J of Front stays within 0.5 %, on the best of three shapes of box."""
    run = bench.measure("front", 1)
    box, adapted = min(map(needed, run["boxes"])), needed(run["adapted"])
    head("J", "Box", "Adaptive", "Ratio")
    row(f"{run['exact']:.5f}", box, adapted, adapted / box)
    yield Goal("Vertices for Front, adaptive over box", adapted / box, "≤", 0.2)


def needed(runs: Sequence[tuple[int, float]]) -> float:
    """Return the fewest vertices from which on all errors are small. One alone may be luck."""
    good = itertools.takewhile(lambda run: abs(run[1]) <= ACCURACY, sorted(runs, reverse=True))
    return min((vertices for vertices, _ in good), default=math.inf)


SECTIONS = {section.__name__: section for section in (effectivity, front)}
