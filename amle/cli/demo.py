"""amle demo"""

import argparse
from pathlib import Path

import amle
from amle.cli import flags

INTRODUCTION = (
    "A cooled stirred tank is simulated for 64 minutes, with disturbances and sensor noise, and then fitted from "
    "half its true parameters."
)
ITERATIONS = (
    "The paper's method, amle, fits the parameters at given disturbance intensities. Its outer iterations tune those "
    "until the residuals have the sensors' variances."
)
CORRECTION = (
    "It leaves out a determinant, which laplace puts back. The default fit takes that correction unless it is small."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", default="amle-demo", metavar="DIR", help="where to write (amle-demo)")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="of the simulated noise (0)")


def run(args: argparse.Namespace) -> int:
    from amle.models import cstr
    from amle.report.saving import save_frame
    from amle.report.terminal import columns, figure, wrapped
    from amle.report.text import facts, interval_cells, verdict

    print(*wrapped(INTRODUCTION), "", sep="\n", flush=True)
    data = amle.simulate(cstr.study(), seed=args.seed)
    paper = amle.fit(cstr.model(), data, "amle")
    print(*wrapped(ITERATIONS), "", *_iterations(paper), "", sep="\n", flush=True)
    fit = amle.fit(cstr.model(), data)
    corrected = fit if fit.method == "laplace" else amle.fit(cstr.model(), data, "laplace")
    rows = [
        [name, figure(cstr.TRUTH[name]), figure(value), figure(corrected.estimates[name])]
        for name, value in paper.estimates.items()
    ]
    print(*wrapped(CORRECTION), "", *columns(["", "truth", "amle", "laplace"], rows, range(1, 4)), "", sep="\n")
    for sentence in (verdict(fit._solution), *facts(fit._solution), *fit.warnings):
        print(*wrapped(sentence), sep="\n")
    rows = [[name, figure(cstr.TRUTH[name]), *cells] for name, *cells in interval_cells(fit.intervals())]
    header = ["", "truth", "estimate", "stderr", "95% from", "to", "unit", ""]
    print("", *columns(header, rows, range(1, 6)), "", sep="\n")
    folder = Path(args.out)
    save_frame(data, folder / "data.csv")
    print(f"Wrote the data to {folder / 'data.csv'}")
    for what, name in (("plot", "states.png"), ("table", "intervals.csv"), ("report", "report.html")):
        fit.save(folder / name)
        print(f"Wrote the {what} to {folder / name}")
    return 0 if fit.converged else flags.NOT_CONVERGED


def _iterations(fit: "amle.Fit") -> list[str]:
    from amle.report.terminal import columns, figure

    intensities = [name for name in fit.estimates if name.startswith("Q[")]
    parameters = [name for name in fit.estimates if name in fit.history and name not in intensities]
    history = fit.history[intensities + parameters]
    rows = [[str(number), *map(figure, values)] for number, *values in history.itertuples()]
    return columns(["iteration", *history.columns], rows, range(len(history.columns) + 1))
