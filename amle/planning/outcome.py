"""The result of `amle.design`."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from amle.arrays import Floats
from amle.files import write_atomically
from amle.hints import FilePath
from amle.planning.appraisal import Appraisal
from amle.planning.criteria import Spectrum, marginal
from amle.report import spreadsheets, terminal
from amle.report.saving import SPREADSHEETS, save_frame, suffix_of
from amle.statespace.run import Run
from amle.studies.outcome import SUFFIXES, Outcome
from amle.studies.simulation import RUN_COLUMN

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SHOWN_ROWS = 30  # of each experiment, in a summary
MEASURED = 1.0  # marks a cell of the plan


class Design(Outcome):
    """A plan, and the errors to expect from it. Made by `amle.design`.

    Attributes
    ----------
    plan : pandas.DataFrame, or a list of them for several experiments
        As `amle.simulate` takes it. A 1 under an output says that it is measured on that row.
    information : pandas.DataFrame
        The expected information about the parameters, by name and in their own units, with what was known before.
        It allows for the variances and initial states that must be estimated too, so its inverse is the covariance.
    stderr : dict
        The expected standard errors by name, and that of a criterion's quantity as "derived". One that the plan
        leaves undetermined is infinite.
    table : pandas.DataFrame
        For the same names: the ``value``, and the standard error ``before`` the experiment, after the plan as it was
        ``given``, and ``after`` this one.
    warnings : list of str
        Every reason to take care with this plan.
    """

    def __init__(self, best: Appraisal, given: Appraisal | None, warnings: list[str]) -> None:
        task = best.task
        known = task.knowledge
        problem = known.problem
        criterion = task.criterion
        self._task = task
        self._courses = [forecast.courses[0] for forecast in best.forecasts]
        self._frames = {course.mesh.run.name: _frame(course.mesh.run) for course in self._courses}
        frames = list(self._frames.values())
        self.plan: pd.DataFrame | Any = frames if len(frames) > 1 else frames[0]
        self.warnings = warnings

        places = problem.free[criterion.shown]
        names = [problem.names[i] for i in places]
        self.information = pd.DataFrame(marginal(best.information[0], criterion.shown), names, names)
        functions = np.eye(len(problem.free))[criterion.shown]
        values = known.nominal.values[places]
        if criterion.is_derived:
            functions = np.vstack([functions, criterion.functions])
            names = names + criterion.labels
            values = np.append(values, criterion.value)

        def stderr(information: Floats) -> Floats:
            return Spectrum(information, known.sizes).stderr(functions)

        columns = {
            "value": values,
            "before": stderr(known.information),
            "given": np.nan if given is None else stderr(given.information[0]),
            "after": stderr(best.information[0]),
        }
        self.table = pd.DataFrame(columns, pd.Index(names, name="name"))
        self.stderr: dict[str, float] = self.table["after"].to_dict()

    def summary(self) -> str:
        """The expected standard errors and the plan, as text for a terminal."""
        task = self._task
        is_chosen = len(task.decisions) > 0
        table = self.table if is_chosen else self.table.drop(columns="given")
        rows = [[str(name), *(terminal.figure(x, 4) for x in row)] for name, row in zip(table.index, table.to_numpy())]
        lines = [*terminal.wrapped(self._headline()), "", "Expected standard errors:"]
        lines += terminal.columns(["", *table.columns], rows, range(1, 1 + len(table.columns)))
        lines += self._margins()
        outputs = task.knowledge.problem.system.output_names
        for name, frame in self._frames.items():
            lines += ["", f"Plan of {name}:" if len(self._frames) > 1 else "Plan:", *_listed(frame, outputs)]
        for sentence in self.warnings:
            lines += ["", *terminal.wrapped(sentence, "Warning: ")]
        return "\n".join(lines)

    def _margins(self) -> list[str]:
        """A best plan presses on its limits, so the user needs to know how far a real run strays from it."""
        limits = self._task.limits
        scatters = [course.scatter() for course in self._courses] if limits.items else []
        sds = {limit.name: max(own[limit.name].max() for own in scatters) for limit in limits.items}
        clauses = [f"{name} by an sd of up to {sd:.3g}" for name, sd in sds.items() if sd > 0]
        room = f"The limits allow for {limits.margin:g} sd." if limits.margin else "To allow for that, give a margin."
        sentence = f"Chance moves {' and '.join(clauses)} about the predicted path. {room}"
        return ["", *terminal.wrapped(sentence)] if clauses else []

    def _headline(self) -> str:
        task = self._task
        if not len(task.decisions):
            return "The plan as it was given."
        criterion = task.criterion
        aim = "the derived quantity" if criterion.is_derived else f"{', '.join(criterion.labels)} by {criterion.name}"
        averaged = f", averaged over {len(task.scenarios)} sets of values" if len(task.scenarios) > 1 else ""
        return f"The best plan found for {aim}{averaged}."

    def plot(self) -> "Figure":
        """The inputs, and the predicted response with its samples and limits.

        Returns
        -------
        matplotlib.figure.Figure
            With a column for each experiment.
        """
        from amle.planning.plot import plot

        return plot(self._courses, self._task.limits.items)

    def save(self, path: FilePath) -> None:
        """Write a file. An earlier one is replaced only once the new one is complete.

        Parameters
        ----------
        path : str or path
            Its suffix names the format. A .csv or .xlsx file holds the plan, which `amle.simulate` and
            `amle.montecarlo` read; several experiments get a ``planned_run`` column or a sheet each. A .txt or .json
            file has the expected errors too, and .png, .pdf or .svg gives the plot.

        Raises
        ------
        AmleError
            If the suffix is unknown, or the file cannot be written.
        """
        suffix = suffix_of(path, SUFFIXES)
        if suffix not in SPREADSHEETS:
            super().save(path)
        elif len(self._frames) == 1:
            save_frame(self.plan, path)
        elif suffix == ".xlsx":  # a user's names need not be legal for sheets
            sheets = {f"run{k}": frame for k, frame in enumerate(self._frames.values(), 1)}
            write_atomically(path, spreadsheets.frames_to_xlsx(sheets))
        else:
            save_frame(pd.concat(self._frames, names=[RUN_COLUMN]).reset_index(0), path)

    def _results(self) -> dict[str, Any]:
        return super()._results() | {
            "information": self.information.to_dict(),
            "plan": {name: frame.to_dict("list") for name, frame in self._frames.items()},
            "warnings": self.warnings,
        }


def _frame(run: Run) -> pd.DataFrame:
    system = run.system
    table = run.table
    columns = {} if system.has_independent_rows else {"time": table.time}
    columns |= {name: table.columns[name] for name in system.input_names}
    columns |= {name: np.where(np.isnan(table.columns[name]), np.nan, MEASURED) for name in system.output_names}
    frame = pd.DataFrame(columns)
    if table.start >= table.time[0]:
        return frame
    # A row without measurements keeps the start.
    at_start = zip(system.parts.inputs, run.timeline.first_point[0, system.n :])
    first_row = {item.name: value for item, value in at_start if item.hold != "event"} | {"time": table.start}
    return pd.concat([pd.DataFrame([first_row]), frame], ignore_index=True)[list(columns)]


def _listed(frame: pd.DataFrame, outputs: list[str]) -> list[str]:
    """A long plan is cut to the rows that set an input, if it has any."""
    sets_an_input = frame.drop(columns=["time", *outputs], errors="ignore").notna().any(axis=1)
    shown = (frame[sets_an_input] if len(frame) > SHOWN_ROWS and sets_an_input.sum() > 1 else frame)[:SHOWN_ROWS]
    settings = shown.drop(columns=outputs)
    rows = [
        [*("" if np.isnan(x) else terminal.figure(x) for x in numbers), ", ".join(np.compress(is_measured, outputs))]
        for numbers, is_measured in zip(settings.to_numpy(), shown[outputs].notna().to_numpy())
    ]
    lines = terminal.columns([*settings.columns, "measure"], rows, range(max(len(settings.columns), 1)))
    return lines + ([f"... and {len(frame) - len(shown)} other rows"] if len(frame) > len(shown) else [])
