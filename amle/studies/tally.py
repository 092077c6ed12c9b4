"""The result of a Monte Carlo study."""

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from amle.errors import AmleError, ModelError, suggest
from amle.report.archive import floats
from amle.report.text import columns, figure, wrapped
from amle.studies.checkpoints import Record
from amle.studies.outcome import Outcome

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MEASURES = ("bias", "spread", "stderr", "rmse", "coverage")
PARTS = ("value", "stderr", "lower", "upper", "truth")


class MonteCarlo(Outcome):
    """`table` has a row for each unknown, over the runs that converged. Each measure has its Monte Carlo
    error beside it, as `bias_mc` and so on. `runs` has a row for every run, and `failures` those that failed.
    """

    def __init__(self, model: str, method: str, level: float, records: list[Record]) -> None:
        self._model, self._method, self._level = model, method, level
        rows = [
            {name: float(floats(x["value"])) for name, x in record["estimates"].items()}
            | {name: record[name] for name in ("run", "converged", "method", "loglik", "seconds", "reason")}
            for record in records
        ]
        self.runs = pd.DataFrame(rows).set_index("run").astype({"loglik": float})
        self.failures = self.runs.loc[~self.runs["converged"], ["method", "reason"]]
        good = [record["estimates"] for record in records if record["converged"]]
        self._units = {name: x["unit"] for estimates in good for name, x in estimates.items()}
        self._samples = {
            name: floats([[x[name][part] for part in PARTS] for x in good if name in x]).T for name in self._units
        }
        names = ["truth", *(name + tail for name in MEASURES for tail in ("", "_mc")), "without_interval"]
        found = [_measures(*sample) for sample in self._samples.values()]
        self.table = pd.DataFrame(found, pd.Index(list(self._units), name="name"), names)

    def summary(self) -> str:
        total, failed = len(self.runs), len(self.failures)
        lines = wrapped(
            f"Monte Carlo study of {self._model} by {self._method}: {total - failed} of {total} runs converged."
        )
        used = Counter(self.runs["method"])
        lines += wrapped("Methods used: " + ", ".join(f"{x} in {n}" for x, n in used.items()) + ".") * (len(used) > 1)
        rows = []
        for name, row in self.table.iterrows():
            rows.append(
                [str(name), figure(row["truth"]), *(figure(row[x], 3) for x in MEASURES[:-1]), f"{row['coverage']:.1%}"]
            )
            errors = [*(figure(row[x + "_mc"], 2) for x in MEASURES[:-1]), f"{row['coverage_mc']:.1%}"]
            rows.append(["", "", *(f"({x})" for x in errors)])
        if rows:
            lines += ["", *columns(["", "truth", *MEASURES], rows, range(1, 7)), ""]
            lines += wrapped(f"Monte Carlo errors are in brackets. Coverage is of {self._level:.0%} Wald intervals.")
        for name, number in self.table["without_interval"].items():
            lines += wrapped(f"{name} had no interval in {number:.0f} runs, which count as not covered.") * bool(number)
        for reason, number in Counter(self.failures["reason"]).most_common(5):
            lines += wrapped(f"{number} failed: {reason}", "- ")
        return "\n".join(lines)

    def plot(self, kind: str = "histograms") -> "Figure":
        """The estimates as "histograms", as "boxes", or in a "scatter" matrix."""
        from amle.report.study_plots import SAMPLE_PLOTS, Estimates

        if kind not in SAMPLE_PLOTS:
            raise ModelError(f"There is no plot {kind!r}. {suggest(kind, SAMPLE_PLOTS)}")
        if not self._samples:
            raise AmleError("No run converged, so there is nothing to plot. See `failures`.")
        return SAMPLE_PLOTS[kind](
            [Estimates(name, self._units[name], x[0], float(np.mean(x[-1]))) for name, x in self._samples.items()]
        )

    def _results(self) -> dict[str, Any]:
        return {
            "model": self._model,
            "method": self._method,
            "level": self._level,
            "runs": len(self.runs),
            "converged": len(self.runs) - len(self.failures),
            "failures": self.failures.reset_index().to_dict("records"),
            "table": self.table.to_dict("index"),
        }


@np.errstate(all="ignore")
def _measures(value: Any, stderr: Any, lower: Any, upper: Any, truth: Any) -> list[float]:
    """A row of the table. The errors of the spread and the RMSE come from fourth moments, not from normality."""

    def mean(x: Any) -> tuple[float, float]:
        return float(x.sum() / np.float64(len(x))), float(x.std(ddof=1) / np.sqrt(len(x))) if len(x) > 1 else np.nan

    def root(pair: tuple[float, float]) -> tuple[float, float]:
        return np.sqrt(pair[0]), pair[1] / (2 * np.sqrt(pair[0]))

    error = value - truth
    squares = (error - error.mean()) ** 2 * len(error) / np.float64(len(error) - 1)
    covered = 1.0 * ((lower <= truth) & (truth <= upper))
    parts = (mean(error), root(mean(squares)), mean(stderr[np.isfinite(stderr)]), root(mean(error**2)), mean(covered))
    return [truth.mean(), *(x for pair in parts for x in pair), np.isnan(lower + upper).sum()]
