"""The result of a Monte Carlo study."""

from collections import Counter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from amle.arrays import Floats
from amle.errors import AmleError, ModelError, suggest
from amle.inference.wald import kind_in_words
from amle.report.strict_json import floats
from amle.report.terminal import columns, figure, wrapped
from amle.studies.checkpoints import Record
from amle.studies.outcome import Outcome

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MEASURES = ("bias", "spread", "stderr", "rmse", "coverage")
COLUMNS = ["truth", *(name + tail for name in MEASURES for tail in ("", "_mc")), "without_interval"]
MOST_REASONS = 5  # for failing, in the summary


class _Sample(NamedTuple):
    """One unknown, over the runs that converged. The fields are keys of a stored run's estimates."""

    value: Floats
    stderr: Floats
    lower: Floats
    upper: Floats
    truth: Floats


class MonteCarlo(Outcome):
    """The result of `amle.montecarlo`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each unknown, over the runs that converged: its ``truth``, ``bias``, ``spread``, mean ``stderr``,
        ``rmse`` and ``coverage``. Each measure has its Monte Carlo error beside it, as ``bias_mc`` and so on.
        ``without_interval`` counts the runs that gave no interval, and so did not cover.
    runs : pandas.DataFrame
        A row for every run: its estimates, ``converged``, ``method``, ``loglik``, ``seconds`` and ``reason``.
    failures : pandas.DataFrame
        The ``method`` and the ``reason`` of each run that failed.
    """

    def __init__(self, model: str, method: str, level: float, kind: str, records: list[Record]) -> None:
        self._model = model
        self._method = method
        self._level = level
        self._kind = kind
        self.runs = pd.DataFrame([_run_row(record) for record in records]).set_index("run").astype({"loglik": float})
        self.failures = self.runs.loc[~self.runs["converged"], ["method", "reason"]]
        converged = [record["estimates"] for record in records if record["converged"]]
        self._units = {name: entry["unit"] for estimates in converged for name, entry in estimates.items()}
        self._samples = {name: _sample_of(name, converged) for name in self._units}
        rows = [_measures(sample) for sample in self._samples.values()]
        self.table = pd.DataFrame(rows, pd.Index(list(self._units), name="name"), COLUMNS)

    def summary(self) -> str:
        """How many runs converged, the table, and the commonest reasons for failing.

        Returns
        -------
        str
            Text for a terminal.
        """
        total = len(self.runs)
        converged = total - len(self.failures)
        lines = wrapped(f"Monte Carlo study of {self._model} by {self._method}: {converged} of {total} runs converged.")
        used = Counter(self.runs["method"])
        if len(used) > 1:
            lines += wrapped("Methods used: " + ", ".join(f"{method} in {runs}" for method, runs in used.items()) + ".")
        if len(self.table):
            lines += ["", *self._table_lines(), ""]
            intervals = f"{self._level:.0%} {kind_in_words(self._kind)} intervals"
            lines += wrapped(f"Monte Carlo errors are in brackets. Coverage is of {intervals}.")
        for name, runs in self.table["without_interval"].items():
            if runs:
                lines += wrapped(f"{name} had no interval in {runs:.0f} runs, which count as not covered.")
        for reason, runs in Counter(self.failures["reason"]).most_common(MOST_REASONS):
            lines += wrapped(f"{runs} failed: {reason}", "- ")
        return "\n".join(lines)

    def _table_lines(self) -> list[str]:
        def cell(measure: str, value: float, digits: int) -> str:
            return f"{value:.1%}" if measure == "coverage" else figure(value, digits)

        rows = []
        for name, row in self.table.iterrows():
            rows.append([str(name), figure(row["truth"]), *(cell(measure, row[measure], 3) for measure in MEASURES)])
            rows.append(["", "", *(f"({cell(measure, row[measure + '_mc'], 2)})" for measure in MEASURES)])
        return columns(["", "truth", *MEASURES], rows, range(1, 2 + len(MEASURES)))

    def plot(self, kind: str = "histograms") -> "Figure":
        """Draw the estimates beside the truth.

        Parameters
        ----------
        kind : str, default "histograms"
            Or "boxes", or "scatter" for a matrix of pairs.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        ModelError
            If the kind is wrong.
        AmleError
            If no run converged.
        """
        from amle.report.study_plots import SAMPLE_PLOTS, Estimates

        if kind not in SAMPLE_PLOTS:
            raise ModelError(f"There is no plot {kind!r}. {suggest(kind, SAMPLE_PLOTS)}")
        if not self._samples:
            raise AmleError("No run converged, so there is nothing to plot. See `failures`.")
        shown = [
            Estimates(name, self._units[name], sample.value, float(sample.truth.mean()))
            for name, sample in self._samples.items()
        ]
        return SAMPLE_PLOTS[kind](shown)

    def _results(self) -> dict[str, Any]:
        return {
            "model": self._model,
            "method": self._method,
            "level": self._level,
            "intervals": self._kind,
            "runs": len(self.runs),
            "converged": len(self.runs) - len(self.failures),
            "failures": self.failures.reset_index().to_dict("records"),
            "table": self.table.to_dict("index"),
        }


def _run_row(record: Record) -> dict[str, Any]:
    estimates = {name: float(floats(entry["value"])) for name, entry in record["estimates"].items()}
    return estimates | {key: record[key] for key in ("run", "converged", "method", "loglik", "seconds", "reason")}


def _sample_of(name: str, runs: list[dict[str, Any]]) -> _Sample:
    entries = [estimates[name] for estimates in runs if name in estimates]
    return _Sample(*(floats([entry[part] for entry in entries]) for part in _Sample._fields))


@np.errstate(all="ignore")
def _measures(sample: _Sample) -> list[float]:
    """A row of COLUMNS. The errors of the spread and the RMSE come from fourth moments, not from normality."""
    error = sample.value - sample.truth
    bessel = np.divide(len(error), len(error) - 1)
    covered = (sample.lower <= sample.truth) & (sample.truth <= sample.upper)
    return [
        sample.truth.mean(),
        *_mean(error),
        *_root_mean(bessel * (error - error.mean()) ** 2),
        *_mean(sample.stderr[np.isfinite(sample.stderr)]),
        *_root_mean(error**2),
        *_mean(covered.astype(float)),
        np.isnan(sample.lower + sample.upper).sum(),
    ]


def _mean(values: Floats) -> tuple[float, float]:
    """With its standard error. Each is NaN if there are too few values."""
    mean = values.mean() if len(values) else np.nan
    error = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return mean, error


def _root_mean(squares: Floats) -> tuple[float, float]:
    mean, error = _mean(squares)
    return np.sqrt(mean), error / (2 * np.sqrt(mean))
