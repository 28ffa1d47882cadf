"""Taylor tests: how fast J departs from a model of it."""

import math
import sys
from dataclasses import replace

from ..optimality.unknowns import Array
from .report import FAIL, PASS, Check, not_made
from .taped import Derivatives, Taped

_RATIO = 4
_STEPS = [_RATIO**-k for k in range(1, 8)]
_RATE_SLACK = 0.1


class Samples:
    """J along a line through one control, on both sides of it.

    Taking the larger remainder of the two sides keeps the next two terms of the series from
    cancelling, which would fake a rate.
    """

    def __init__(self, taped: Taped, control: Array, at: Derivatives, direction: Array) -> None:
        def change(step: float) -> float:
            return taped.value(control + step * direction) - at.value

        self._changes = {step: (change(step), change(-step)) for step in _STEPS}
        self._size = max(abs(at.value), *map(abs, self._changes[_STEPS[0]]))
        # Over so short a step J is linear to round-off, so what is left is the noise in J.
        slope = taped.inner(at.gradient, direction)
        noise = max(abs(change(step) - step * slope) for step in (1e-9, -1e-9))
        self._floor = 100 * max(noise, 4 * sys.float_info.epsilon * abs(at.value))

    def test(self, name: str, slope: float, curvature: float | None = None) -> Check:
        """Judge the model J + h slope, which has rate 2, or with h²/2 curvature rate 3."""
        order = 2 if curvature is None else 3
        remainders = []
        for h, (ahead, behind) in self._changes.items():
            bend = h**2 / 2 * (curvature or 0)
            remainders.append(
                (h, max(abs(ahead - h * slope - bend), abs(behind + h * slope - bend)))
            )
        return replace(
            self._judge(name, order, [r for _, r in remainders]), remainders=(*remainders,)
        )

    def _judge(self, name: str, order: int, remainders: list[float]) -> Check:
        if not all(map(math.isfinite, remainders)):
            return Check(name, math.nan, None, FAIL, "a derivative is not finite")
        if self._floor > 1e-8 * self._size:
            return not_made(name, "J has too much round-off on this problem to show a rate")
        clear = [remainder for remainder in remainders if remainder > self._floor]
        if order == 3 and not clear:
            largest, floor = max(remainders) / self._size, self._floor / self._size
            return Check(name, largest, floor, PASS, "J is quadratic")
        if order == 3 and len(clear) == 1 and remainders[0] > self._floor:
            # The cubic term barely shows. A wrong curvature would leave more behind.
            largest, floor = max(remainders[1:]) / self._size, self._floor / self._size
            return Check(name, largest, floor, PASS, "J is nearly quadratic")
        if len(clear) < 2:
            return not_made(name, "the control moves J too little to show a rate above round-off")
        rate, least = math.log(clear[-2] / clear[-1], _RATIO), order - _RATE_SLACK
        return Check(name, rate, least, PASS if rate >= least else FAIL, at_least=True)
