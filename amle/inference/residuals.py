"""One-step innovations, which are independent standard normal numbers if the model is right."""

import numpy as np
import pandas as pd
from scipy.special import chdtr, chdtrc

from amle.arrays import Floats
from amle.estimators.methods import PARTICLE_METHODS
from amle.estimators.solution import Solution
from amle.inference.prediction import prior_of
from amle.inference.resuming import point_of, require_convergence
from amle.inference.tables import OUTLIER_WEIGHT, over_time

RISK = 0.05  # of rejecting a correct model, shared out among all the tests
FEWEST = 8  # residuals that a test needs
LAGS = 10
SHAPIRO_LIMIT = 5000


@np.errstate(all="ignore")
def innovations(solution: Solution) -> list[Floats]:
    """For each run's measurements; NaN for those that only serve to find unknown initial states."""
    problem, values = solution.problem, solution.values
    if solution.method not in PARTICLE_METHODS:
        point = point_of(solution, "residuals")
        point = point.changed() if problem.system.is_robust else point  # with the measured values, not the sites
        return [linear.chain.innovations() for linear in point.linear]
    from amle.estimators.particles.forecast import innovations as by_particles

    require_convergence(solution, "residuals")
    priors = [prior_of(solution, problem, values, run) for run in range(len(problem.runs))]
    return [by_particles(problem, values, run, prior, solution.options) for run, prior in enumerate(priors)]


def residuals(solution: Solution) -> pd.DataFrame:
    problem, times, columns = solution.problem, [], []
    for run, found in zip(problem.runs, innovations(solution)):
        rows, place = np.unique(run.observation.row, return_inverse=True)
        cells = np.full((len(rows), problem.system.m), np.nan)
        cells[place, run.observation.output] = found
        times.append(run.table.time[rows])
        columns.append(dict(zip(problem.system.output_names, cells.T)))
    return over_time(problem.run_names, times, columns)


def by_output(solution: Solution) -> dict[str, list[Floats]]:
    """Each output's residuals in each run, without the outliers that Student-t noise has set aside."""
    runs = list(zip(solution.problem.runs, innovations(solution), solution.weights))
    return {
        name: [z[(run.observation.output == j) & np.isfinite(z) & (weights >= OUTLIER_WEIGHT)] for run, z, weights in runs]
        for j, name in enumerate(solution.problem.system.output_names)
    }


def autocorrelations(series: list[Floats], lags: int) -> tuple[Floats, Floats]:
    """Correlations about zero at lags 1 to `lags`, within runs, and the number of pairs behind each."""
    pairs = np.array([sum(max(len(z) - k, 0) for z in series) for k in range(lags + 1)])
    sums = np.array([sum(z[k:] @ z[: max(len(z) - k, 0)] for z in series) for k in range(lags + 1)])
    means = sums / np.maximum(pairs, 1)
    return means[1:] / (means[0] or np.nan), pairs[1:]


def _whiteness(series: list[Floats]) -> tuple[float, float, str]:
    """Ljung and Box's test."""
    size = sum(map(len, series))
    correlations, pairs = autocorrelations(series, max(1, min(LAGS, size // 5)))
    statistic = float(correlations**2 @ pairs) * (size + 2) / size
    cause = "are correlated in time: the model misses some dynamics, or a disturbance"
    return statistic, chdtrc(np.count_nonzero(pairs), statistic) if pairs.any() else np.nan, cause


def _spread(series: list[Floats]) -> tuple[float, float, str]:
    z = np.concatenate(series)
    size, squares = len(z), float(z @ z)
    effect = "too small, and the intervals too narrow" if squares > size else "too large, and the intervals too wide"
    cause = f"have {np.sqrt(squares / size):.2g} times the expected spread: the noise is {effect}"
    return float(np.sqrt(squares / size)), 2 * min(chdtr(size, squares), chdtrc(size, squares)), cause


def _normality(series: list[Floats]) -> tuple[float, float, str]:
    from scipy import stats

    z = np.concatenate(series)
    cause = "are not normal: look for outliers, and consider noise=amle.StudentT()"
    if np.ptp(z) == 0:
        return np.nan, np.nan, cause
    result = stats.shapiro(z) if len(z) <= SHAPIRO_LIMIT else stats.normaltest(z)
    return result.statistic, result.pvalue, cause


TESTS = {
    "whiteness": (_whiteness, "show no correlation in time"),
    "spread": (_spread, "have the expected spread"),
    "normality": (_normality, "look normal"),
}


@np.errstate(all="ignore")
def residual_tests(solution: Solution) -> pd.DataFrame:
    """A test fails if its p-value is below RISK over the number of tests (Bonferroni's rule)."""
    results = {
        (name, test): run(series) if sum(map(len, series)) >= FEWEST else (np.nan, np.nan, "")
        for name, series in by_output(solution).items()
        for test, (run, _) in TESTS.items()
    }
    threshold, rows = RISK / max(1, sum(np.isfinite(p) for _, p, _ in results.values())), []
    for (name, test), (statistic, p, cause) in results.items():
        finding = "are too few to test" if np.isnan(p) else cause if p < threshold else TESTS[test][1]
        rows.append([name, test, statistic, p, not p < threshold, f"The residuals of {name} {finding}."])
    return pd.DataFrame(rows, columns=["output", "test", "statistic", "p_value", "passed", "verdict"])
