"""Run the Taylor tests of the gradient and the second derivative on the paper's examples."""

import sys

from matplotlib.figure import Figure
from scripting import finish_reports, verify_examples


def main(argv: list[str] | None = None) -> int:
    """Print the rates, and plot the remainders."""
    args, reports = verify_examples(__doc__, "taylor_test", argv, taylor=True)
    columns = 1 if args.scheme else 2
    figure = Figure(figsize=(6 * columns, 4.5 * len(reports) / columns), layout="constrained")
    axes = figure.subplots(len(reports) // columns, columns, squeeze=False)
    for ax, (title, report) in zip(axes.flat, reports.items(), strict=True):
        for check in (check for check in report.checks if check.remainders):
            result = f"rate {check.measured:.2f}" if check.at_least else check.note
            if check.verdict != "pass":
                result += f", {check.verdict}"
            label = f"{check.name.removeprefix('Taylor, ')}: {result}"
            style = "x:" if "pyadjoint" in check.name else "o-"
            ax.loglog(*zip(*check.remainders, strict=True), style, fillstyle="none", label=label)
        ax.set(title=f"{title}, n = {args.n}", xlabel="step", ylabel="remainder of J")
        ax.legend(fontsize="small", loc="lower right")
    return finish_reports(args, figure, reports)


if __name__ == "__main__":
    sys.exit(main())
