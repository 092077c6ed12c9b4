"""The search for the best plan.

The criteria have many local optima. So random plans are screened, a few steps are taken from each of the best, and the
leaders go on to their optima. No slope leads from there to a plan with one input at its other extreme, or one sample
in another phase of the response, so such exchanges are tried one decision at a time.

The knots are renewed between descents.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

import numpy as np

from amle.arrays import Floats
from amle.errors import ModelError
from amle.planning.appraisal import Appraisal, Task
from amle.planning.course import NoCourse
from amle.planning.descent import Descent, merit
from amle.planning.information import settled

SCREENED = 8  # random plans for each start
FIRST_STEPS = 8  # of a descent, after which the leaders are chosen
LEADERS = 2
STEPS = 30  # between renewals of the knots
DESCENTS = 8  # in a row, at most
EXCHANGES = 4  # rounds of them, at most
SWAPS = 3  # of each round, from which a descent is tried though they are worse
DISTINCT = 0.05  # of a range: levels that are nearer are not worth swapping
LOOSE = 100.0  # times a fit's tolerances for the knots, which is enough to compare optima
ROUGH = 1e-5  # a fall in the loss that is not worth another step, before the last descent
FINE = 1e-9  # and in it
WORTHWHILE = 1e-3  # a fall in the loss that is worth another descent: 0.05% of a standard error


class Search:
    def __init__(self, task: Task, starts: int, rng: np.random.Generator, say: Callable[[str], None]) -> None:
        self._task = task
        self._decisions = task.decisions
        self._starts = starts
        self._rng = rng
        self._say = say
        self._limit_sizes = np.zeros(0)
        self.is_finished = True  # whether the last descent ran out of gains before it ran out of steps

    def best(self) -> Appraisal:
        self._say("screening")
        candidates = list(self._candidates())
        self._require_identifiable(candidates)
        self._limit_sizes = np.median([self._sizes_in(plan) for plan in candidates], axis=0)
        # The user's own plan is always a start, and the only one if that is all that was asked for.
        starts = candidates[:1] + sorted(candidates[1:], key=self._merit)[: self._starts - 1]
        begun = []
        for k, start in enumerate(starts, 1):
            self._say(f"start {k} of {len(starts)}")
            begun.append(self._descended(self._renewed(start), FIRST_STEPS, ROUGH))
        self._say("following the leaders")
        optima = [self._optimum(plan) for plan in sorted(begun, key=self._merit)[:LEADERS]]
        if len(optima) > 1:
            self._say("trying exchanges")
            is_new = np.abs(np.diff([plan.loss for plan in optima], prepend=np.inf)) > ROUGH
            optima = [self._after_exchanges(plan) for plan, wanted in zip(optima, is_new) if wanted]
        self._say("polishing")
        best = self._polished(min(optima, key=self._merit))
        self._require_limits(best)
        return best

    def _candidates(self) -> Iterator[Appraisal]:
        wanted = SCREENED * self._starts
        found = 0
        has_room = False
        for attempt in range(20 * wanted):
            shares = self._decisions.in_order(
                self._decisions.drawn(self._rng) if attempt else self._decisions.as_given()
            )
            if shares is not None:
                has_room = True
                with suppress(NoCourse):
                    yield Appraisal.of(self._task, shares)
                    found += 1
            if found == wanted:
                return
        if not has_room:
            raise ModelError(
                f"The samples cannot be kept {self._decisions.gap:g} apart, among the rows that stay where they are. "
                "Take fewer, shorten the gap, or widen the range of time."
            )
        if not found:
            raise ModelError(
                "The equations became NaN or infinite in every plan that was tried. Check the values and the ranges."
            )

    def _require_identifiable(self, candidates: list[Appraisal]) -> None:
        """A singularity that every one of many random plans has belongs to the model, or to the plan's layout."""
        unseen = min((self._task.criterion.unseen(plan.information[0]) for plan in candidates), key=len)
        if unseen and self._task.criterion.is_derived:
            raise ModelError("No plan within these ranges can determine the derived quantity. Measure or vary more.")
        if unseen:
            raise ModelError(
                f"No plan within these ranges can identify {', '.join(unseen)}. Add samples or experiments, measure "
                "or vary something else, or name only the other parameters in names=."
            )

    def _require_limits(self, best: Appraisal) -> None:
        if breaches := self._task.limits.breaches(best.room.min(axis=1), self._limit_sizes):
            raise ModelError(
                f"No plan was found within these ranges that keeps to the limits. In the nearest, "
                f"{' and '.join(breaches)}. Loosen the limits, widen the ranges, or try more starts."
            )

    def _sizes_in(self, plan: Appraisal) -> Floats:
        return self._task.limits.sizes(plan.forecasts[0].courses[0])

    def _merit(self, plan: Appraisal) -> float:
        return merit(plan, self._limit_sizes)

    def _renewed(self, plan: Appraisal) -> Appraisal:
        """On knots that suit this plan, and no others."""
        with suppress(NoCourse):
            return plan.on_other_knots(lambda course: course.trial.course().refined(LOOSE))
        return plan

    def _optimum(self, plan: Appraisal) -> Appraisal:
        plan = self._renewed(plan)
        for _ in range(DESCENTS):
            lower = self._renewed(self._descended(plan, STEPS, ROUGH))
            gain = self._merit(plan) - self._merit(lower)
            plan = lower if gain > 0 else plan
            if gain < WORTHWHILE:
                break
        return plan

    def _after_exchanges(self, best: Appraisal) -> Appraisal:
        for _ in range(EXCHANGES):
            plan = best
            swapped: list[Appraisal] = []
            for j in range(len(best.shares)):
                own = self._appraised(plan, self._swaps(plan.shares, j))
                swapped = sorted([*swapped, *own], key=self._merit)[:SWAPS]
                plan = min([plan, *own, *self._appraised(plan, self._moves(plan.shares, j))], key=self._merit)
            if self._merit(plan) > self._merit(best) - WORTHWHILE:
                # A swap may pay only once the other decisions have been adjusted to it.
                adjusted = [self._descended(self._renewed(x), FIRST_STEPS, ROUGH) for x in swapped]
                plan = min([plan, *adjusted], key=self._merit)
            if self._merit(plan) > self._merit(best) - WORTHWHILE:
                break
            best = min(best, self._optimum(plan), key=self._merit)
        return best

    def _moves(self, shares: Floats, j: int) -> Iterator[Floats]:
        """Decision j goes to each end of its range, somewhere between, and to where others of its kind are."""
        cells = self._decisions.cells
        alike = np.unique(shares[[cell.name == cells[j].name for cell in cells]].round(3))
        for share in {0.0, 1.0, self._rng.uniform(), *self._rng.permutation(alike)[:3]}:
            if abs(share - shares[j]) > 1e-3:
                yield np.where(np.arange(len(shares)) == j, share, shares)

    def _swaps(self, shares: Floats, j: int) -> Iterator[Floats]:
        """An input's level changes places with its next, so that a pulse comes sooner or later."""
        here, *later = self._decisions.cells[j : j + 2]
        is_a_step = later and later[0][:2] == here[:2] and not self._decisions.is_time[j]
        if is_a_step and abs(shares[j + 1] - shares[j]) > DISTINCT:
            swapped = shares.copy()
            swapped[[j, j + 1]] = shares[[j + 1, j]]
            yield swapped

    def _appraised(self, near: Appraisal, choices: Iterable[Floats]) -> list[Appraisal]:
        found = []
        for shares in choices:
            if (ordered := self._decisions.in_order(shares)) is not None:
                with suppress(NoCourse):
                    found.append(near.at(ordered))
        return found

    def _polished(self, plan: Appraisal) -> Appraisal:
        sizes = self._task.knowledge.sizes
        plan = plan.on_other_knots(lambda course: course.refined())
        for _ in range(DESCENTS):
            lower = self._descended(plan, STEPS, FINE)
            gain = self._merit(plan) - self._merit(lower)
            plan = lower.on_other_knots(lambda course: settled(course, sizes))
            # Finer knots must change neither the loss, nor how far a limit is passed.
            is_confirmed = abs(self._merit(plan) - self._merit(lower)) < WORTHWHILE / 10
            self.is_finished = gain < 10 * WORTHWHILE
            if is_confirmed and self.is_finished:
                break
        return plan

    def _descended(self, start: Appraisal, steps: int, tolerance: float) -> Appraisal:
        return Descent(start, self._limit_sizes).run(steps, tolerance)
