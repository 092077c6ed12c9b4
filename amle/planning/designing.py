"""`amle.design`: its checks, and the steps from a model or a fit to a plan."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from amle.data import Table
from amle.errors import DataError, FitWarning, ModelError
from amle.hints import Count, Data, NamedValues
from amle.planning import cautions, knowledge
from amle.planning.appraisal import Appraisal, Task
from amle.planning.course import NoCourse, Trial
from amle.planning.criteria import Criterion
from amle.planning.decisions import Decisions
from amle.planning.information import settled
from amle.planning.limits import Limits
from amle.planning.outcome import Design
from amle.planning.search import Search
from amle.problem.substeps import resolved
from amle.progress import meter
from amle.result import Fit
from amle.splines.mesh import knot_states
from amle.statespace import consistency
from amle.studies.simulation import Study, planned_tables
from amle.symbolic.model import Model, system_of
from amle.symbolic.quantities import count
from amle.symbolic.system import System

MOST_STARTS = 10_000
MOST_DRAWS = 1000
MOST_DECISIONS = 500  # each costs one more prediction in every step of the search


def design(
    model_or_fit: Model | Fit | Study,
    plan: Data | None = None,
    values: NamedValues | None = None,
    vary: Mapping[str, Sequence[float]] | None = None,
    criterion: str | Callable[[Mapping[str, float]], float] | Any = "D",
    *,
    names: Iterable[str] | None = None,
    limits: Mapping[str, Sequence[float | None]] | None = None,
    margin: float = 0.0,
    gap: float = 0.0,
    average: Count = 0,
    starts: Count = 8,
    seed: Count = 0,
    progress: bool | None = None,
) -> Design:
    """Choose the experiment that will narrow the intervals most, or say what a given one would tell.

    Parameters
    ----------
    model_or_fit : Model, Fit or Study
        A Fit brings its estimates, and adds what it already knows. A Study brings a plan and values.
    plan : list of times, table or list of tables
        As `amle.simulate` takes it. It says what is measured on each row, and is the first start of the search.
    values : dict, optional
        The values to plan at, instead of the model's guesses or the fit's estimates. What is unknown in the model
        still counts as unknown.
    vary : dict, optional
        The range (lowest, highest) of "time" and of each input or event that may be chosen. Each filled cell of such
        a column is a decision. If the time varies, each row with a measurement and no event moves, and the experiment
        starts at the lower end of the range. Without `vary`, the plan is only evaluated.
    criterion : str, expression or callable, default "D"
        Of the relative errors, "D" minimises the joint region's volume, "A" the mean variance and "E" the largest
        variance in any direction. A derived quantity, as `Fit.derived` takes it, has its own variance minimised.
    names : str or list of str, optional
        The unknowns that D, A or E is about; all parameters if omitted. The others must still be estimated.
    limits : dict, optional
        (lowest, highest) for states, algebraic variables or outputs, with None for an open end. They hold all along
        the predicted path, which has no disturbances.
    margin : float, default 0
        Keep the path inside its limits by this many of the standard deviations with which disturbances, an uncertain
        start and random effects scatter a real run about it.
    gap : float, default 0
        The least time between two sampled rows.
    average : int, default 0
        Average the criterion over the values and this many draws from the parameters' uncertainty, and keep to the
        limits in each. It needs a Fit, or a prior on every parameter.
    starts : int, default 8
        How many plans the search starts from. With 1, it only improves `plan` locally.
    seed : int, default 0
        Of the starts and the draws.
    progress : bool, optional
        Whether to show progress. By default, work shows it once it has proved long.

    Returns
    -------
    Design
        With `plan`, `information`, `stderr`, `summary()`, `plot()` and `save(path)`.

    Raises
    ------
    ModelError
        If an argument is wrong, a value is missing, no plan within the ranges can identify a parameter or keep to
        the limits, or the model has a feature that a plan cannot allow for.
    DataError
        If the plan cannot be read, or lacks an input.

    Examples
    --------
    >>> best = amle.design(fit, {"time": [1, 2, 4, 8], "T": [320, None, 340, None]}, vary={"time": (0, 48)})
    >>> best.save("next.csv")
    """
    starts = count(starts, "starts", most=MOST_STARTS)
    average = count(average, "average", least=0, most=MOST_DRAWS)
    rng = np.random.default_rng(count(seed, "seed", least=0))
    if not (values is None or hasattr(values, "items")):
        raise ModelError("values= must be a dict of names and values, such as {'k': 0.5}.")
    given: dict[Any, Any] = {} if values is None else dict(values.items())
    if isinstance(model_or_fit, Study):
        plan = model_or_fit.design if plan is None else plan
        given = {**model_or_fit.truth, **given}
        model_or_fit = model_or_fit.model
    with meter(progress, "design") as shown, np.errstate(all="ignore"):
        solution = model_or_fit._solution if isinstance(model_or_fit, Fit) else None
        system = model_or_fit._solution.problem.system if isinstance(model_or_fit, Fit) else system_of(model_or_fit)
        decisions = Decisions(system, _tables(system, plan(rng) if callable(plan) else plan), vary, gap)
        _require_few_enough(decisions)
        if solution is None:
            known = knowledge.from_model(system, decisions.tables, given)
        else:
            known = knowledge.from_fit(solution, decisions.tables, given)
        _require_plannable(known)
        task = Task(
            knowledge=known,
            scenarios=[known.nominal, *(known.drawn(average, rng) if average else [])],
            decisions=decisions,
            criterion=Criterion(criterion, names, known.problem, known.nominal.values, known.sizes),
            limits=Limits(system, limits, margin),
            tick=lambda: shown.show(shown.remark),
        )
        result = _solved(task, starts, rng, shown.show)
    for sentence in result.warnings:
        warnings.warn(sentence, FitWarning, stacklevel=2)
    return result


def _solved(task: Task, starts: int, rng: np.random.Generator, say: Callable[[str], None]) -> Design:
    first = _evaluated(task)
    if not len(task.decisions):
        if first is None:
            raise ModelError("The equations become NaN or infinite in this plan. Check the values and the inputs.")
        best = first
        is_finished = True
    else:
        search = Search(task, starts, rng, say)
        best = search.best()
        is_finished = search.is_finished
    finer = _with_enough_substeps(task, best)
    if finer is not task:
        return _solved(finer, starts, rng, say)
    for forecast in best.forecasts:
        course = forecast.courses[0]
        consistency.require_path(
            course.mesh.run, knot_states(course.path)[course.mesh.rows], course.trial.settings.theta
        )
    return Design(best, first, cautions.about(best, is_finished))


def _evaluated(task: Task) -> Appraisal | None:
    """The plan as it was given, but within the ranges; None if it has no course."""
    try:
        rough = Appraisal.of(task, task.decisions.as_given())
        return rough.on_other_knots(lambda course: settled(course.refined(), task.knowledge.sizes))
    except NoCourse:
        return None


def _with_enough_substeps(task: Task, best: Appraisal) -> Task:
    """A discretised model may need more Runge-Kutta steps for this plan."""
    known = task.knowledge
    if known.problem.system.parts.substeps is None:
        return task
    courses = [forecast.courses[0] for forecast in best.forecasts]
    problem = known.problem.with_tables([course.mesh.run.table for course in courses])
    finer = resolved(problem, known.nominal.values, {k: knot_states(x.path) for k, x in enumerate(courses)})
    return task if finer is problem else task._replace(knowledge=replace(known, problem=finer))


def _tables(system: System, plan: Any) -> list[Table]:
    if plan is None:
        raise ModelError("A design needs a plan to start from: times, or a table of times and inputs.")
    if not system.m:
        raise ModelError(f"Model {system.parts.name!r} measures nothing. Add an output with measure().")
    tables = planned_tables(system, plan)
    for table in tables:
        if np.isnan([table.columns[name] for name in system.output_names]).all():
            raise DataError(
                f"Nothing is measured in {table.source}. Put any number where an output is to be measured, or leave "
                "its column out to measure it on every row."
            )
        if table.censoring:
            name = next(iter(table.censoring))
            raise ModelError(
                f"The plan gives {name!r} a limit of detection, and a design cannot allow for censored measurements. "
                f"Write plain numbers, and give {name!r} a constant part in its variance of about that limit's size."
            )
    return tables


def _require_few_enough(decisions: Decisions) -> None:
    if len(decisions) > MOST_DECISIONS:
        raise ModelError(
            f"The plan has {len(decisions):,} decisions, which is over the limit of {MOST_DECISIONS}. Each filled cell "
            "of a varied input is one, so fill in only the rows where it may step. An input holds its last value."
        )


def _require_plannable(known: knowledge.Knowledge) -> None:
    problem = known.problem
    if not len(problem.free):
        raise ModelError("This model has no unknown parameter or variance, so there is nothing to plan for.")
    problem.require_possible_times()
    for k, run in enumerate(problem.runs):
        trial = Trial(problem, k, run.table, known.nominal)
        settings = trial.settings
        if settings.has_negative_variance:
            raise ModelError("At these values a variance is negative. Correct the parameters that it is tied to.")
        consistency.require_start(trial.run, settings, "At these values")
        is_exact = settings.R.diagonal()[run.observation.output] == 0
        if is_exact.any() and not settings.Q.any():
            name = problem.system.output_names[run.observation.output[is_exact.argmax()]]
            raise ModelError(
                f"{name!r} is measured without error and nothing is disturbed, so any plan would be perfect. "
                "Give it a variance."
            )
