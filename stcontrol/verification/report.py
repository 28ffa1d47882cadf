"""The outcome of a verification, and its table."""

import math
import textwrap
from dataclasses import dataclass

PASS, FAIL, NOT_MADE, GAP, EMPTY = "pass", "FAIL", "NOT CHECKED", "gap", "empty"


@dataclass(frozen=True)
class Check:
    """One row of a report.

    `verdict` is "pass", "FAIL", "NOT CHECKED", "gap" or "empty". `measured` and `threshold` are
    None where there is no such number. A Taylor test that measures a rate has `at_least` set, and
    keeps its pairs (step, remainder) in `remainders`.
    """

    name: str
    measured: float | None
    threshold: float | None
    verdict: str
    note: str = ""
    at_least: bool = False
    remainders: tuple[tuple[float, float], ...] = ()


def at_most(
    name: str, measured: float, threshold: float, noise: float = 0, note: str = ""
) -> Check:
    """Judge an error. If round-off of about `noise` can explain a miss, there is no verdict."""
    if measured <= threshold:
        return Check(name, measured, threshold, PASS, note)
    if measured <= 10 * noise:
        why = f"round-off alone is about {noise:.0e} on this problem, which hides the threshold"
        return Check(name, measured, threshold, NOT_MADE, "; ".join(filter(None, [note, why])))
    return Check(name, measured, threshold, FAIL, note)


def not_made(name: str, why: str) -> Check:
    """Return the row of a check that could not be made."""
    return Check(name, None, None, NOT_MADE, why)


def relative(error: float, size: float) -> float:
    """Return error / size, where an exact agreement counts as zero also at size zero."""
    return 0.0 if error == 0 else error / size if size else math.inf


@dataclass(frozen=True, repr=False)
class Report:
    """The checks of one problem on one mesh. It prints as a table."""

    title: str
    checks: tuple[Check, ...]

    @property
    def passed(self) -> bool:
        """Whether every check was made and passed. A gap or an empty set is no check."""
        return not self._count(FAIL) and not self._count(NOT_MADE)

    def __getitem__(self, name: str) -> Check:
        return {check.name: check for check in self.checks}[name]

    def __repr__(self) -> str:
        width = max(len(check.name) for check in self.checks)
        lines = [self.title, f"{'check':{width}}  {'measured':>9}  {'threshold':>9}  verdict"]
        notes: dict[str, int] = {}
        for check in self.checks:
            form = ".2f" if check.at_least else ".1e"
            measured = "" if check.measured is None else format(check.measured, form)
            sign = ">=" if check.at_least else "<="
            threshold = "" if check.threshold is None else f"{sign}{check.threshold:{form}}"
            note = check.note
            if len(note) > 24:
                note = f"see [{notes.setdefault(note, len(notes) + 1)}]"
            row = f"{check.name:{width}}  {measured:>9}  {threshold:>9}  {check.verdict:7} {note}"
            lines.append(row.rstrip())
        for note, number in notes.items():
            lines.append(textwrap.fill(f"[{number}] {note}", 100, subsequent_indent="    "))
        counts = f"{self._count(PASS)} pass, {self._count(FAIL)} fail"
        if self._count(NOT_MADE):
            counts += f", {self._count(NOT_MADE)} could not be made"
        return "\n".join([*lines, f"{'PASSED' if self.passed else 'NOT PASSED'}: {counts}"])

    def _count(self, verdict: str) -> int:
        return sum(check.verdict == verdict for check in self.checks)
