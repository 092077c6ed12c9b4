"""Confidence intervals of each kind, in one layout."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from amle.errors import AmleError, FitWarning, ModelError, suggest
from amle.estimators.solution import Solution
from amle.inference.resuming import check_level
from amle.inference.tables import stderr
from amle.problem.quantities import Quantity
from amle.progress import meter
from amle.symbolic.quantities import count

KINDS = ("wald", "profile", "bootstrap")
FEWEST_RUNS = 20
MOST_RUNS = 1_000_000


@np.errstate(all="ignore")
def intervals(
    solution: Solution,
    level: float = 0.95,
    kind: str = "wald",
    names: Sequence[str] | None = None,
    *,
    runs: int = 500,
    seed: int = 0,
    jobs: int = -1,
    progress: bool | None = None,
) -> pd.DataFrame:
    level = check_level(level)
    if kind not in KINDS:
        raise ModelError(f"There is no kind of interval {kind!r}. {suggest(kind, KINDS)}")
    chosen = solution.names if names is None else [names] if isinstance(names, str) else list(names)
    places, errors, items = ([place_of(solution, name) for name in chosen], stderr(solution), solution.quantities)
    rows = [[solution.estimates[k], errors[k], *_wald(solution, items[k], k, errors[k], level)] for k in places]
    table = pd.DataFrame(rows, pd.Index(chosen, name="name"), ["estimate", "stderr", "lower", "upper", "note"])
    table.insert(4, "unit", [items[k].unit for k in places])
    if kind == "profile":
        _profile(solution, table, level, progress)
    elif kind == "bootstrap":
        _bootstrap(
            solution, table, level, count(runs, "runs", FEWEST_RUNS, MOST_RUNS), count(seed, "seed", 0), jobs, progress
        )
    table.attrs |= {"level": level, "kind": kind}
    return table


def place_of(solution: Solution, name: str) -> int:
    if name not in solution.names:
        raise ModelError(f"{name!r} was not estimated in this fit. {suggest(name, solution.names)}")
    return solution.names.index(name)


def _joined(*notes: str) -> str:
    return "; ".join(filter(None, notes))


def _wald(solution: Solution, item: Quantity, k: int, error: float, level: float) -> tuple[float, float, str]:
    value, note, z = solution.estimates[k], solution.notes.get(item.name, ""), ndtri((1 + level) / 2)
    if item.name in solution.edges and solution.converged:
        # Where the quadratic model of the log-likelihood has fallen by half the one-sided quantile squared.
        (slope, curvature), z = solution.edges[item.name], max(ndtri(level), 0.0)
        reach = z**2 / (slope + np.sqrt(slope**2 + curvature * z**2))
        ends = (
            (value, min(value + reach, item.upper)) if value <= item.lower else (max(value - reach, item.lower), value)
        )
        return ends[0], ends[1], _joined(note, "one-sided")
    if item.is_variance or item.kind == "shape":
        lower, upper = value * np.exp(-z * error / value), value * np.exp(z * error / value)
    else:
        lower, upper = value - z * error, value + z * error
    if lower < item.lower or upper > item.upper:
        return max(lower, item.lower), min(upper, item.upper), _joined(note, "cut at a bound")
    return lower, upper, note


def _profile(solution: Solution, table: pd.DataFrame, level: float, progress: bool | None) -> None:
    from amle.inference.profiles import Profiler

    profiler, known = Profiler(solution), solution.problem.names
    with meter(progress, "Profiles", len(table)) as advance:
        for name in table.index:
            note = solution.notes.get(name, "")
            if note and name not in solution.edges:  # the likelihood is flat along it
                item = solution.quantities[place_of(solution, name)]
                table.loc[name, ["lower", "upper", "note"]] = (
                    item.lower,
                    item.upper,
                    f"{note}; open below; open above",
                )
            elif name in known:
                ends, notes = profiler.ends(known.index(name), level), [note]
                for side, word, (values, status) in zip(("lower", "upper"), ("below", "above"), ends):
                    table.loc[name, side] = np.nan if status == "failed" else values[0]
                    notes.append(
                        {"open": f"open {word}", "failed": f"no end found {word} {values[0]:.4g}"}.get(status, "")
                    )
                notes += ["one-sided"] * (name in solution.edges)
                if solution.method == "amle":
                    notes.append(f"about the laplace estimate, {profiler.best.values[known.index(name)]:.5g}")
                table.loc[name, "note"] = _joined(*notes)
            else:  # initial states are integrated out of the likelihood
                table.loc[name, "note"] = _joined(table.loc[name, "note"], "Wald interval")
            advance(name)


def _bootstrap(
    solution: Solution, table: pd.DataFrame, level: float, runs: int, seed: int, jobs: int, progress: bool | None
) -> None:
    from amle.inference.bootstrap import corrected_percentiles, replicates

    sample = replicates(solution, runs, seed, jobs, progress)
    failed = f"{runs - len(sample)} of {runs} runs failed" * (len(sample) < runs)
    if len(sample) < max(runs / 2, FEWEST_RUNS / 2):
        raise AmleError(f"In the bootstrap, {failed}, which is too many for intervals. Use kind='profile'.")
    if runs - len(sample) > runs * (1 - level) / 2:
        warnings.warn(f"In the bootstrap, {failed}. They may be the tails that are sought.", FitWarning, stacklevel=4)
    table.attrs |= {"runs": runs, "failed": runs - len(sample)}
    for name in table.index:
        k = place_of(solution, name)
        item, note = solution.quantities[k], solution.notes.get(name, "")
        # Refits would leave an unidentifiable value where it started, which looks precise; and from a bound,
        # or for an initial state that is itself drawn at random, their spread is not the uncertainty.
        if note or (item.kind == "x0" and item.prior is not None):
            table.loc[name, "note"] = _joined(
                table.loc[name, "note"], "Wald interval" * bool(np.isfinite(table.loc[name, "upper"]))
            )
            continue
        table.loc[name, ["lower", "upper"]] = corrected_percentiles(sample[:, k], solution.estimates[k], level)
        table.loc[name, ["stderr", "note"]] = sample[:, k].std(ddof=1), failed
