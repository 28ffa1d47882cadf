"""Check the adjoint, the gradient, the control formula and the optimum on the paper's examples."""

import sys

from matplotlib.figure import Figure
from scripting import finish_reports, verify_examples

FLOOR = 1e-17  # Where the plot shows an exact zero.


def main(argv: list[str] | None = None) -> int:
    """Print the tables, and plot each measured error against its threshold."""
    args, reports = verify_examples(__doc__, "gradient_check", argv, taylor=False)
    figure = Figure(figsize=(9, 6), layout="constrained")
    ax = figure.subplots()
    checks = [c for report in reports.values() for c in report.checks if c.measured is not None]
    labels = {c.name: c.name + (" (a known gap)" if c.verdict == "gap" else "") for c in checks}
    limits = {labels[c.name]: c.threshold for c in checks if c.threshold}
    ax.plot(list(limits.values()), list(limits), "k|", markersize=16, label="threshold")
    for (title, report), marker in zip(reports.items(), "osv^", strict=False):
        rows = {labels[c.name]: c.measured for c in report.checks if c.measured is not None}
        errors = [max(error, FLOOR) for error in rows.values()]
        ax.plot(errors, list(rows), marker, fillstyle="none", label=title)
    ax.set(xscale="log", xlabel=f"relative error (zero is drawn at {FLOOR:g})")
    ax.set_title(f"Hand-derived against automatic, n = {args.n}")
    ax.invert_yaxis()
    ax.grid(axis="y", alpha=0.3)
    ax.legend()
    return finish_reports(args, figure, reports)


if __name__ == "__main__":
    sys.exit(main())
