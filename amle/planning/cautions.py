"""What is in doubt about a plan's expected errors."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from amle.arrays import Floats
from amle.planning.appraisal import Appraisal
from amle.planning.course import Course
from amle.planning.information import information, largest_change
from amle.planning.limits import Limits
from amle.statespace.observation import Observation

TRACE = 1e-3  # of an output's peak
UNSETTLED = 1e-2  # a change in the information, when the intervals are halved, that is worth a warning


def about(plan: Appraisal, is_finished: bool) -> list[str]:
    task = plan.task
    courses = [forecast.courses[0] for forecast in plan.forecasts]
    found = []
    if unseen := task.criterion.unseen(plan.information[0]):
        what = "the derived quantity" if task.criterion.is_derived else ", ".join(unseen)
        found.append(
            f"This plan cannot identify {what}. Add samples or experiments, or measure or vary something else."
        )
    if not len(task.decisions):
        found += _breaches(task.limits, plan, courses[0])
    found += _beyond_detection(task.knowledge.earlier, courses)
    found += _vanishing_errors(courses)
    if not is_finished:
        found.append("The search was still gaining when it ended. Plan again from this plan, with starts=1.")
    if not all(_is_settled(course, task.knowledge.sizes) for course in courses):
        found.append(
            "The information still changes when the equations are integrated more finely, so the expected errors "
            "are rough. A switch that a state throws, or a course near a runaway, can cause this."
        )
    if any(_has_heavy_tails_among_other_noise(course) for course in courses):
        found.append(
            "Heavy-tailed errors are taken as the Gaussian ones that say as much. Together with a disturbance or an "
            "uncertain start, that is an approximation. Check the expected errors with amle.montecarlo."
        )
    return found


def _breaches(limits: Limits, plan: Appraisal, course: Course) -> list[str]:
    return [f"In this plan {clause}." for clause in limits.breaches(plan.room.min(axis=1), limits.sizes(course))]


def _beyond_detection(earlier: Sequence[Observation], courses: list[Course]) -> list[str]:
    """The information counts every sample in full, though the fit's data show that some would come back censored."""
    found = {}
    for course, past in product(courses, earlier):
        planned = course.mesh.run.observation
        for output, side, limit in set(zip(*(x[past.side != 0] for x in (past.output, past.side, past.y)))):
            if np.any(side * (course.linear.predicted[planned.output == output] - limit) > 0):
                name = course.mesh.system.output_names[output]
                found[name] = (
                    f"Some samples of {name} are predicted to lie beyond {limit:g}, where the fit's data were "
                    "censored, so the expected errors are too small. Narrow the ranges, or give it a limit."
                )
    return list(found.values())


def _vanishing_errors(courses: list[Course]) -> list[str]:
    """A purely relative error makes a trace worth as much as a peak, and a search finds that out."""
    found = {}
    for course in courses:
        observation = course.mesh.run.observation
        variables = course.traced(2)[1]
        for j in np.unique(observation.output[observation.is_general]):
            name = course.mesh.system.output_names[j]
            own = observation.output == j
            size = np.abs(course.linear.predicted[own])
            is_trace = (size > 0) & (size < TRACE * np.abs(variables[name]).max())
            if np.any(is_trace & (course.linear.R[own] < size**2)):
                found[name] = (
                    f"The plan counts on measuring {name} precisely at {size[is_trace].min():.2g}, far below its peak. "
                    "If the assay cannot do that, give its variance a constant part, or narrow the ranges."
                )
    return list(found.values())


def _is_settled(course: Course, sizes: Floats) -> bool:
    return largest_change(information(course, sizes), information(course.halved(), sizes), sizes) < UNSETTLED


def _has_heavy_tails_among_other_noise(course: Course) -> bool:
    observation = course.mesh.run.observation
    return bool(observation.heavy_tailed[observation.output].any()) and course.is_random
