"""One-step innovations, which are independent standard normal numbers if the model is right; and tests of that."""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np
import pandas as pd
from scipy.special import chdtr, chdtrc

from amle.arrays import Floats
from amle.estimators.solution import Solution
from amle.findings import Caution
from amle.inference.tables import over_time
from amle.statespace.observation import OUTLIER_WEIGHT
from amle.symbolic import printing
from amle.symbolic.parts import Output

RISK = 0.05  # of rejecting a correct model, shared out among all the tests
FEWEST = 8  # residuals that a test needs
LAGS = 10
SHAPIRO_LIMIT = 5000  # beyond this its p-value is not accurate

Series = list[Floats]  # one output's residuals in each run


@np.errstate(all="ignore")
def residuals(solution: Solution) -> pd.DataFrame:
    problem = solution.problem
    times = []
    columns = []
    for run, innovations in zip(problem.runs, solution.engine.innovations()):
        rows, place = np.unique(run.observation.row, return_inverse=True)
        cells = np.full((len(rows), problem.system.m), np.nan)
        cells[place, run.observation.output] = innovations
        times.append(run.table.time[rows])
        columns.append(dict(zip(problem.system.output_names, cells.T)))
    return over_time(problem, times, columns)


def by_output(solution: Solution, innovations: list[Floats]) -> dict[str, Series]:
    """Without the outliers that a heavy-tailed law has set aside."""
    names = solution.problem.system.output_names
    found: dict[str, Series] = {name: [] for name in names}
    for run, z, weights in zip(solution.problem.runs, innovations, solution.weights):
        usable = np.isfinite(z) & (weights >= OUTLIER_WEIGHT)
        for j, name in enumerate(names):
            found[name].append(z[usable & (run.observation.output == j)])
    return found


def autocorrelations(series: Series, lags: int) -> tuple[Floats, Floats]:
    """Correlations about zero at lags 1 to `lags`, within runs, and the number of pairs behind each."""
    pairs = np.zeros(lags + 1, dtype=int)
    sums = np.zeros(lags + 1)
    for z in series:
        for lag in range(min(lags + 1, len(z))):
            pairs[lag] += len(z) - lag
            sums[lag] += z[lag:] @ z[: len(z) - lag]
    means = sums / np.maximum(pairs, 1)
    return means[1:] / (means[0] or np.nan), pairs[1:]


class _Result(NamedTuple):
    """The last two end the sentence "The residuals of y ...". A p-value of NaN means that there was no test."""

    statistic: float = np.nan
    p: float = np.nan
    if_passed: str = ""
    if_failed: str = ""

    def in_words(self, threshold: float) -> str:
        if np.isnan(self.p):
            return "are too few to test"
        return self.if_failed if self.p < threshold else self.if_passed


def _whiteness(series: Series) -> _Result:
    """Ljung and Box's test."""
    size = sum(len(z) for z in series)
    correlations, pairs = autocorrelations(series, max(1, min(LAGS, size // 5)))
    statistic = float(correlations**2 @ pairs) * (size + 2) / size
    p = chdtrc(np.count_nonzero(pairs), statistic) if pairs.any() else np.nan
    fault = "are correlated in time: the model misses some dynamics, or a disturbance"
    return _Result(statistic, p, "show no correlation in time", fault)


def _independence(series: Series) -> _Result:
    """The same test, for rows that are experiments of their own."""
    fault = "are alike in neighbouring rows: the model misses the effect of an input, or something drifted"
    return _whiteness(series)._replace(if_passed="show no pattern from row to row", if_failed=fault)


def _spread(series: Series) -> _Result:
    """A two-sided chi-squared test of the sum of squares."""
    z = np.concatenate(series)
    squares = float(z @ z)
    spread = float(np.sqrt(squares / len(z)))
    p = 2 * min(chdtr(len(z), squares), chdtrc(len(z), squares))
    effect = "too small, and the intervals too narrow" if spread > 1 else "too large, and the intervals too wide"
    fault = f"have {spread:.2g} times the expected spread: the noise is {effect}"
    return _Result(spread, p, "have the expected spread", fault)


def _normality(series: Series) -> _Result:
    from scipy import stats

    z = np.concatenate(series)
    if np.ptp(z) == 0:
        return _Result()
    found = stats.shapiro(z) if len(z) <= SHAPIRO_LIMIT else stats.normaltest(z)
    fault = "are not normal: look for outliers, and consider noise=amle.StudentT()"
    return _Result(found.statistic, found.pvalue, "look normal", fault)


def _growth(series: Series, predictions: Series, output: Output) -> _Result:
    """Spearman's test, one-sided, of the residuals' sizes against the predictions'."""
    from scipy import stats

    sizes = np.abs(np.concatenate(series))
    levels = np.abs(np.concatenate(predictions))
    if np.ptp(sizes) == 0 or np.ptp(levels) == 0:
        return _Result(0.0, 1.0, "keep their spread at every level")
    found = stats.spearmanr(sizes, levels, alternative="greater")
    h = printing.as_python(output.expression) if isinstance(output.expression, ca.SX) and not output.learned else "h"
    factor = h if h.isidentifier() else f"({h})"
    line = f"m.measure({output.name!r}, {h}, variance=low**2 + (rsd * {factor})**2)"
    fault = f"spread more as the prediction grows: declare two parameters, low and rsd, and write {line}"
    return _Result(found.statistic, found.pvalue, "keep their spread at every level", fault)


def _predictions(solution: Solution) -> list[Floats]:
    """The level of each measurement's output, as far as it is known without that measurement's own error.

    A disturbed path follows the errors, so there it is the output's measurement before.
    """
    problem = solution.problem
    levels = []
    for k, (run, path) in enumerate(zip(problem.runs, solution.states)):
        observation = run.observation
        settings = problem.settings(solution.values, k)
        level = observation.predicted(path.mean[observation.node], settings.theta)
        for j in np.unique(observation.output) if settings.Q.any() else []:
            own = np.flatnonzero(observation.output == j)
            level[own[1:]] = observation.y[own[:-1]]
        levels.append(level)
    return levels


TESTS: dict[str, Callable[[Series], _Result]] = {"whiteness": _whiteness, "spread": _spread, "normality": _normality}


@np.errstate(all="ignore")
def residual_tests(solution: Solution) -> pd.DataFrame:
    """A test fails if its p-value is below RISK over the number of tests (Bonferroni's rule)."""
    results = {}
    tests = TESTS if solution.problem.system.shown_names else TESTS | {"whiteness": _independence}
    innovations = solution.engine.innovations()
    fitted = [np.where(np.isfinite(z), h, np.nan) for z, h in zip(innovations, _predictions(solution))]
    predictions = by_output(solution, fitted)
    for declared, (output, series) in zip(
        solution.problem.system.parts.outputs, by_output(solution, innovations).items()
    ):
        are_enough = sum(len(z) for z in series) >= FEWEST
        for name, test in tests.items():
            results[output, name] = test(series) if are_enough else _Result()
        results[output, "growth"] = _growth(series, predictions[output], declared) if are_enough else _Result()
    tests_made = np.count_nonzero(np.isfinite([result.p for result in results.values()]))
    threshold = RISK / max(1, int(tests_made))
    rows = []
    for (output, name), result in results.items():
        failed = result.p < threshold
        verdict = f"The residuals of {output} {result.in_words(threshold)}."
        rows.append([output, name, result.statistic, result.p, not failed, verdict])
    for found in solution.findings:  # this test was made with the fit
        if found.code == Caution.EXPERIMENTS_DISAGREE:
            rows.append(["all", "agreement", np.nan, np.nan, False, found.text])
    return pd.DataFrame(rows, columns=["output", "test", "statistic", "p_value", "passed", "verdict"])
