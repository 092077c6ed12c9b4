"""The measurements and the inputs of parmest's experiments, as data."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from amle.data import Experiment
from amle.interop.labels import Sample
from amle.interop.profiles import Profile

TIME = "time"


def sd_column(column: str) -> str:
    return f"{column}_sd"


def of_experiments(
    starts: list[float | None],
    samples: list[dict[str, list[Sample]]],
    inputs: list[dict[str, float | Profile]],
    sds: Mapping[str, float],
) -> list[Experiment]:
    """Each list has an entry for each experiment. A steady one has no start.

    `sds` has the outputs whose sd is a column, each with a value for an experiment that does not measure it.
    """
    is_plan = all(np.isnan(x.values).all() for own in samples for column in own.values() for x in column)
    if is_plan:  # in a plan, any number marks a sample
        samples = [{name: [x._replace(values=[0.0]) for x in own[name]] for name in own} for own in samples]
    if None in starts:
        experiments = [_steady_table(samples, inputs, sds)]
    else:
        experiments = [_time_course(own, held, sds, start or 0.0) for own, held, start in zip(samples, inputs, starts)]
    for experiment in experiments:
        experiment._is_plan = is_plan
    return experiments


def _time_course(
    samples: Mapping[str, list[Sample]], inputs: Mapping[str, float | Profile], sds: Mapping[str, float], start: float
) -> Experiment:
    """One experiment, with a row for each sample and for each step of an input."""
    rows = _rows(samples, start)
    end = max((time for time, _ in rows), default=start)
    profiles = {name: profile for name, profile in inputs.items() if isinstance(profile, Profile)}
    steps = {max(time, start) for profile in profiles.values() for time in profile.steps if time < end}
    for time in steps | {start}:
        rows.setdefault((time, 0), {})
    times = [time for time, _ in sorted(rows)]
    columns = _columns([rows[key] for key in sorted(rows)], samples, sds)
    columns |= {name: [profile.held(time) for time in times] for name, profile in profiles.items()}
    conditions = {name: value for name, value in inputs.items() if not isinstance(value, Profile)}
    clock = TIME
    while clock in columns or clock in conditions:  # the model has a quantity of that name
        clock += "_"
    return Experiment({clock: times, **columns}, clock, start, conditions=conditions)


def _steady_table(
    samples: list[dict[str, list[Sample]]], inputs: list[dict[str, Any]], sds: Mapping[str, float]
) -> Experiment:
    """Steady experiments in one table: a row for each, or for each of its replicates."""
    rows = [{**row, **settings} for own, settings in zip(samples, inputs) for row in _rows(own, 0.0).values()]
    settings = {name: [row[name] for row in rows] for name in inputs[0]}
    return Experiment(settings | _columns(rows, samples[0], sds))


def _rows(samples: Mapping[str, list[Sample]], start: float) -> dict[tuple[float, int], dict[str, Any]]:
    """The cells of each row, by its time and its replicate."""
    rows: dict[tuple[float, int], dict[str, Any]] = {}
    for column, its_samples in samples.items():
        for sample in its_samples:
            for replicate, value in enumerate(sample.values):
                row = rows.setdefault((start if sample.time is None else sample.time, replicate), {})
                row[column] = value
                row[sd_column(column)] = sample.sd
    return rows


def _columns(rows: list[dict[str, Any]], outputs: Mapping[str, Any], sds: Mapping[str, float]) -> dict[str, Any]:
    columns = {column: np.array([row.get(column, math.nan) for row in rows]) for column in outputs}
    for column, spare in sds.items():
        # An input needs a value throughout, though an sd is used only where there is a measurement.
        stated = pd.Series([row.get(sd_column(column)) for row in rows], dtype=float)
        columns[sd_column(column)] = stated.ffill().bfill().fillna(spare).to_numpy()
    return columns
