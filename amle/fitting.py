"""The door to every estimator."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from amle import interrupts, watch
from amle.errors import ModelError, memory_explained
from amle.estimators import methods
from amle.estimators.emitting import emit
from amle.estimators.multistart import best_of, draw_guesses
from amle.estimators.solution import Controls, Row, Solution
from amle.findings import Note
from amle.hints import Count, Data, NamedValues
from amle.problem.binding import read_tables
from amle.problem.problem import Problem
from amle.progress import Meter, meter
from amle.result import Fit
from amle.symbolic.model import Model, system_of
from amle.symbolic.quantities import count, number

Starts = Count | Sequence[NamedValues]

FIRST_ACTIVITY = "finding a first path"


def fit(
    model: Model,
    data: Data,
    method: str = "auto",
    *,
    solver: str | None = None,
    guess: NamedValues | None = None,
    fix: NamedValues | None = None,
    seed: Count | None = None,
    starts: Starts | None = None,
    max_iterations: Count | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Fit:
    """Estimate a model's parameters, variances and initial states from data.

    Parameters
    ----------
    model : Model
        The equations, and what is measured.
    data : path, DataFrame, dict or Experiment, or a list of these
        A list holds several experiments. Columns are matched to the model's inputs and outputs by name; use
        `amle.read` for a file that needs more said about it.
    method : str, default "auto"
        "amle", "laplace", "ekf", "extended-em", "particle-em" or "rbf-em". "auto" runs "amle" if that applies and
        passes its self-check, and otherwise "laplace".
    solver : str, optional
        The back end of the inner problem, for "auto", "amle" and "laplace": "ipopt", "gauss-newton", "cyipopt"
        or "pyomo".
    guess : dict, optional
        Starting values, instead of the model's. Names are as in the results: "k", "Q[CA]", "x0[CA]" or "k@run1".
    fix : dict, optional
        Values to hold, by the same names.
    seed : int, optional
        For `starts` and the particle methods; 0 if omitted.
    starts : int or list of dict, optional
        Fit from the guesses and from this many less one random starts, or from each dict of guesses, and keep
        the best.
    max_iterations : int, optional
        Limits the outer iterations, or the inner ones where there is no outer loop.
    time_limit : float, optional
        In seconds, for all the starts together. A fit that reaches it returns its best point, unconverged.
    progress : bool, optional
        Whether to show progress. By default, work shows it once it has proved long.
    **options
        The method's own, such as ``knots=200`` or ``covariance="full"``. The manual's page on methods lists them.

    Returns
    -------
    Fit
        Check its `converged` and `warnings` first: a fit that does not converge is returned, not raised.

    Raises
    ------
    ModelError
        If the model, a name or an option is wrong, or the method cannot take a feature of the model.
    DataError
        If the data cannot be read, or lack a column that the model needs.
    AmleError
        If memory runs out.

    Warns
    -----
    FitWarning
        Once for each of the fit's `warnings`.

    Examples
    --------
    >>> from amle.models import cstr
    >>> data = amle.simulate(cstr.study(), seed=1)
    >>> fit = amle.fit(cstr.model(), data, "laplace", fix={"b": 0.5})
    >>> print(fit.summary())
    """
    if solver is not None:
        options["solver"] = solver
    methods.check_options(method, options)
    problem = bind(model, data, guess, fix)
    solution = solve(
        problem,
        method,
        options,
        seed=seed,
        starts=starts,
        max_iterations=max_iterations,
        time_limit=time_limit,
        progress=progress,
    )
    emit(solution.findings)
    return Fit(solution)


@interrupts.honoured()
@memory_explained()
def bind(model: Model, data: Data, guess: Any, fix: Any) -> Problem:
    """The user's arguments as a problem, which checks them."""
    system = system_of(model)
    return Problem(system, read_tables(system, data), guess, fix)


@np.errstate(all="ignore")
def solve(
    problem: Problem,
    method: str,
    options: Mapping[str, Any],
    *,
    seed: Count | None = None,
    starts: Starts | None = None,
    max_iterations: Count | None = None,
    time_limit: float | None = None,
    progress: bool | None = False,
) -> Solution:
    """`fit`, for a problem that is already bound to its data. It emits no warnings."""
    limit = None if max_iterations is None else count(max_iterations, "max_iterations")
    whole_seed = 0 if seed is None else count(seed, "seed", least=0)
    check_time_limit(time_limit)
    with meter(progress, f"Fitting {problem.system.parts.name}") as display:
        commentary = _Commentary(display)
        with watch.watching(time_limit, commentary.show) as clock:

            def once(start: Problem) -> Solution:
                commentary.begin_start()
                watch.doing(FIRST_ACTIVITY)
                solution = methods.estimate(start, method, Controls(limit, whole_seed, commentary.note), options)
                return _cut_short(solution) if clock.rang else solution

            if starts is None:
                return once(problem)
            guesses = draw_guesses(problem, starts, whole_seed)
            commentary.starts = len(guesses)
            best = best_of(problem, guesses, once)
            return _cut_short(best) if clock.rang else best


def check_time_limit(seconds: Any) -> None:
    if seconds is None or (isinstance(seconds, float) and seconds == np.inf):
        return
    if number(seconds, "time_limit") <= 0:
        raise ModelError(f"time_limit must be a positive number of seconds, not {seconds!r}.")


def _cut_short(solution: Solution) -> Solution:
    """Any loop may have been stopped half way, so neither a method's verdict nor its standard errors stand."""
    solution.converged = False
    solution.covariance = np.full(solution.covariance.shape, np.nan)
    solution.states = [path.without_errors() for path in solution.states]
    solution.notes = dict.fromkeys(solution.names, Note.NOT_CONVERGED)
    solution.edges = {}
    if np.isnan(solution.loglik):
        solution.loglik = _recorded_loglik(solution)
    about_the_data = [found for run in solution.problem.runs for found in run.findings]
    solution.findings = [watch.out_of_time().as_verdict(), *about_the_data]
    return solution


def _recorded_loglik(solution: Solution) -> float:
    """The history's figure for these very values, where the time ran out in a further solve at them."""
    problem = solution.problem
    for row in reversed(solution.history):
        if all(row.get(problem.names[i]) == solution.values[i] for i in problem.free):
            return row.get("loglik", np.nan)
    return np.nan


class _Commentary:
    """Words what a fit is doing, as in "start 2 of 5, climbing, iteration 12, loglik -60.3"."""

    def __init__(self, display: Meter) -> None:
        self.display = display
        self.starts = 1
        self.start = 0
        self.activity = ""
        self.reached = ""

    def begin_start(self) -> None:
        self.start += 1
        self.reached = ""

    def note(self, row: Row) -> None:
        self.reached = f"iteration {row['iteration']}"
        if "loglik" in row:
            self.reached += f", loglik {row['loglik']:.6g}"
        if self.activity == FIRST_ACTIVITY:
            watch.doing("climbing")
        self.show(self.activity)

    def show(self, activity: str) -> None:
        self.activity = activity
        start = f"start {self.start} of {self.starts}" if self.starts > 1 else ""
        self.display.show(", ".join(part for part in (start, activity, self.reached) if part))
