"""The search for the highest optimum of a likelihood: where to climb from next, and when to stop.

One climb is enough where the data are many and the fit is good. Otherwise the search goes on: from the guesses, from
the edges where some variances are zero, and from scattered guesses until several climbs agree. Further climbs are
rough, and only one that beats the best is finished. They are budgeted in `watch.effort`, so a result does not depend
on the machine's speed.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from amle import watch
from amle.arrays import Floats, Ints
from amle.errors import ModelError
from amle.estimators.gaussian import spikes, starts
from amle.estimators.gaussian.ascent import Ascent, Climb, maximise
from amle.estimators.gaussian.likelihood import Likelihood
from amle.estimators.gaussian.pilot import pilot_of
from amle.estimators.gaussian.summit import Summit, has_many_measurements, is_more_plausible
from amle.estimators.solution import History
from amle.findings import Caution, Finding, Status, finding
from amle.problem.problem import Problem
from amle.problem.scatter import scattered
from amle.splines.iterate import Iterate
from amle.splines.shooting import is_undisturbed
from amle.splines.start import Beginning, begin

# In log-likelihood.
ROUGHLY = 2e-3  # the promise at which a rough climb ends
AGREED = 0.03  # or at which it ends beside the best, so that it does not crawl along the same ridge again
HIGHER = 1e-3
SAME = 0.1  # climbs that end this close agree
RIVAL = 2.0  # an optimum this close lies inside the best one's 95% interval
CONVERGENCE = 1.0  # what it is worth to have converged
CONTENDING = 10.0  # an optimum this close in a sample of the experiments is tried with them all
FAR_BELOW = 5.0  # an edge this far down is not climbed on from
# In nominal seconds, beyond the first climb.
IN_PASSING = 1.5  # when nothing seems amiss
IN_DOUBT = 8.0

APART = 4.0  # standard errors, between an optimum and a rival that is worth a warning
SCANS = 4
SCATTERED = 24
ROUGH_PATIENCE = 8
PACE = 15  # iterations, over which a climb's progress is judged


class Found(NamedTuple):
    ascent: Ascent
    findings: list[Finding]  # what the other climbs say of this optimum


def find_optimum(
    likelihood: Likelihood, problem: Problem, history: History, climb: Climb = maximise, near: Iterate | None = None
) -> Found:
    """The best climb, whose rows are left in `history`. The first one sets out from `near`, if that is given."""
    search = _Search(likelihood, problem, history, climb)
    pilot = pilot_of(problem) if near is None and search.limit is None else None
    if pilot is None or not search.follow(_Search(likelihood, pilot, History(pilot, history.controls), climb)):
        search.go_through_the_stages(near)
    if search.best.ascent.status is Status.UNBOUNDED:
        return _beside_the_spike(likelihood, search.best.ascent, history, climb)
    return Found(search.best.ascent, search.findings())


def _beside_the_spike(likelihood: Likelihood, spike: Ascent, history: History, climb: Climb) -> Found:
    """The best optimum without the measurements that make the spike. They are put back if it then still is one."""
    problem = spike.point.problem
    cells = spikes.spiking(spike.point)
    if cells is None or any(own.all() for own in cells):
        return Found(spike, [])
    history.clear()
    ascent, doubts = find_optimum(likelihood, spikes.without(problem, cells), history, climb)
    if ascent.failure:
        return Found(ascent, doubts)
    rows = History(problem, history.controls)
    whole = climb(likelihood, starts.as_guessed(likelihood, begin(problem, ascent.point.values)), problem.free, rows)
    if whole.failure:
        return Found(ascent, [*doubts, finding(Caution.FIRST_VALUE_LEFT_OUT, spikes.outputs_of(problem, cells))])
    history[:] = rows
    return Found(whole, [found for found in doubts if found.code != Caution.FIRST_VALUE_LEFT_OUT])


def is_challenged(likelihood: Likelihood, point: Iterate) -> bool:
    """Whether `point`, which another method reached, fits badly or lies below the guesses or a variance's edge."""
    search = _Search(likelihood, point.problem, History(point.problem), maximise)
    search.adopt(Ascent(point))
    search.budget_from_here()
    if search.best.is_suspect or search.rise_at_guesses() > HIGHER:
        return True
    return any(search.rise(edge) > HIGHER for edge, _ in search.edges())


def _is_hopeless(rises: list[float], promise: float) -> bool:
    """Whether a climb that lies far below the best would need a thousand more iterations at its present pace."""
    if len(rises) <= PACE or not rises[-1] < -CONTENDING:
        return False
    return 1000 * max((rises[-1] - rises[-1 - PACE]) / PACE, promise / PACE) < -rises[-1]


class _Search:
    best: Summit

    def __init__(self, likelihood: Likelihood, problem: Problem, history: History, climb: Climb) -> None:
        self.likelihood = likelihood
        self.problem = problem
        self.history = history
        self.climb = climb
        self.limit = history.controls.max_iterations
        self.ends: list[Summit] = []  # where the climbs from independent starts converged
        self.climbs = 0
        self._effort = 0.0
        self._is_dear = False  # whether a second climb could not be finished in passing
        self._reached: list[Iterate] = []  # where any climb converged
        self._doubts: list[Finding] = []  # that a pilot left

    def follow(self, pilot: "_Search") -> bool:
        """Climb from each good optimum that a sample of the experiments has. False if that leaves any doubt."""
        pilot.go_through_the_stages()
        if pilot.best.failure or len(pilot.best.lost):
            return False
        watch.doing("climbing with all the experiments")
        try:
            first, *others = (starts.as_guessed(self.likelihood, begin(self.problem, x)) for x in pilot.contenders())
        except ModelError:  # the model need not be finite there in the other experiments
            return False
        self.adopt(self.climb(self.likelihood, first, self.problem.free, self.history))
        self._count(self.best.ascent)
        for point in others:
            self.budget_from_here()
            self._count(self._challenge(point))
        is_newly_suspect = not self.best.failure and self.best.is_suspect and not pilot.best.is_suspect
        if self._is_cut_short() or not (self.best.failure or is_newly_suspect):
            self._doubts = pilot.unsettled()
            return True
        self.history.clear()
        return False

    def contenders(self) -> list[Floats]:
        """The values at the best optimum, and at each other that more data might prefer."""
        points = [self.best.point]
        for point in sorted(self._reached, key=self.rise, reverse=True):
            is_lower = self.rise(point) < self.rise(points[-1]) - SAME
            is_elsewhere = all(self._apart(point, other).max(initial=0.0) > APART for other in points)
            if self.rise(point) > -CONTENDING and (is_lower or is_elsewhere):
                points.append(point)
        return [point.values for point in points]

    # The stages.

    def go_through_the_stages(self, near: Iterate | None = None) -> None:
        self.open(near)
        self.try_other_times()
        self.try_restoring_the_lost()
        self.try_edges()
        before = self.best
        self.try_scattered()
        if self.rise(before.point) < -SAME:  # the edges that were tried belong to an optimum that has been beaten
            self.budget_from_here()
            self.try_edges()

    def open(self, near: Iterate | None) -> None:
        """Climb from the more promising of the two standard starts, and from the other unless all is well."""
        openings = self._openings(near)
        watch.doing("climbing from the start")
        self.budget_from_here()
        self.adopt(self.climb(self.likelihood, next(openings), self.problem.free, self.history))
        self._count(self.best.ascent)
        self._is_dear = watch.effort() - self._effort > IN_PASSING
        self.budget_from_here()
        if self._is_cut_short() or (self._climbs_wanted() == 1 and not self._may_lie_below_the_guesses()):
            return
        watch.doing("climbing from a second start")
        for point in openings:
            if self._may_go_on() or self.rise(point) > HIGHER:
                self._count(self._challenge(point))

    def try_other_times(self) -> None:
        """A scan holds the other values, which suited the old time. So it is repeated for as long as it helps."""
        for _ in range(SCANS):
            before = self.best
            for i in self.problem.timing_parameters():
                if self._is_cut_short() or self.best.point.failure:
                    return
                watch.doing(f"scanning {self.problem.names[i]}")
                self.budget_from_here()
                for start in starts.along_the_clock(self.likelihood, self.best.point, i):
                    self._challenge(start)
            if self.best is before or self.rise(before.point) > -SAME:
                return

    def try_restoring_the_lost(self) -> None:
        """A parameter may have run away only because the others were still far off."""
        if self.best.point.failure or not len(self.best.lost) or not self._may_go_on():
            return
        values = self.best.point.values.copy()
        values[self.best.lost] = self.problem.guess[self.best.lost]
        self._challenge(starts.moved_to(self.likelihood, self.best.point, values))

    def try_edges(self) -> None:
        for point, rows in self.edges():
            if self.rise(point) > -FAR_BELOW:
                self._challenge(point, rows)

    def try_scattered(self) -> None:
        if not len(self.problem.indices("parameter")):
            return
        for k, guess in enumerate(scattered(self.problem, SCATTERED, self.history.controls.seed, keep_signs=True)):
            if self._agreeing() >= self._climbs_wanted() or not self._may_go_on():
                return
            timing = self.problem.timing_parameters()
            guess[timing] = self.best.point.values[timing]  # these have been scanned
            watch.doing(f"climbing from scattered start {k + 1}")
            with suppress(ModelError):  # the model need not be finite at such guesses
                beginning = begin(self.problem, guess)
                start = starts.as_guessed if k % 2 or self._spares_smoothing(beginning) else starts.by_smoothing
                self._count(self._challenge(start(self.likelihood, beginning)))

    def edges(self) -> Iterator[tuple[Iterate, History]]:
        """The best point on each edge, if some variance is so poorly known that another mode may lie there."""
        point = self.best.point
        if self._is_cut_short() or point.failure or not self.best.has_weak_variance:
            return
        for held, values in starts.variance_edges(point, begin(self.problem).point.values):
            if not self._may_go_on():
                return
            watch.doing(f"trying {', '.join(self.problem.names[i] for i in held)} near zero")
            rows = History(self.problem, self.history.controls)
            start = starts.on_the_edge(self.likelihood, point, held, values)
            yield self._roughly(start, np.setdiff1d(self.problem.free, held), rows).point, rows

    # Climbing and comparing.

    def _openings(self, near: Iterate | None) -> Iterator[Iterate]:
        likelihood = self.likelihood
        if near is not None:
            yield likelihood.solve(near.changed(), starts.ROUGH)
        beginning = begin(self.problem)
        point = beginning.point
        has_parameters = len(self.problem.indices("parameter")) > 0
        if not has_parameters or (is_undisturbed(point) and not beginning.anchored.any()):
            yield starts.as_guessed(likelihood, beginning)
            if has_parameters and self._may_go_on():
                yield starts.by_least_squares(likelihood, beginning)
            return
        # With many measurements, a climb from an ODE's guesses shows plainly if it has gone wrong.
        if starts.is_dear_to_smooth(beginning) or (
            has_many_measurements(self.problem) and not self.problem.is_disturbed
        ):
            yield starts.as_guessed(likelihood, beginning)
            if not self._spares_smoothing(beginning):
                yield starts.by_smoothing(likelihood, beginning, self.limit)
            return
        smoothed = starts.by_smoothing(likelihood, beginning, self.limit)
        noisy = point.settings[0].Q.diagonal() > 0
        # Smoothing can rescale a noisy state that is not measured at will. Nor need it beat an ODE's guesses.
        if is_undisturbed(point) or np.any(noisy & ~beginning.anchored):
            yield from sorted([smoothed, starts.as_guessed(likelihood, beginning)], key=likelihood.objective)[::-1]
        else:
            yield smoothed
            yield starts.as_guessed(likelihood, beginning)

    def _spares_smoothing(self, beginning: Beginning) -> bool:
        """Where it costs many climbs, it is kept for a fit that seems to have gone wrong."""
        return starts.is_dear_to_smooth(beginning) and not (self.best.failure or self.best.is_suspect)

    def _roughly(self, point: Iterate, free: Ints, rows: History, enough: float = ROUGHLY) -> Ascent:
        """It ends early if it is hopeless; or level with the best, and beside it or promising less than `enough`."""
        rises: list[float] = []
        has_agreed = False

        def give_up(here: Iterate, promise: float) -> bool:
            nonlocal has_agreed
            rises.append(self.rise(here))
            is_level = -SAME < rises[-1] < 0 and not self.best.failure
            has_agreed = is_level and (promise < enough or self.best.is_beside(here))
            return has_agreed or _is_hopeless(rises, promise) or not self._may_go_on()

        ascent = maximise(
            self.likelihood, point, free, rows,
            tolerance=ROUGHLY, adaptations=0, patience=ROUGH_PATIENCE, give_up=give_up,
        )  # fmt: skip
        return Ascent(ascent.point) if has_agreed else ascent

    def _challenge(self, point: Iterate, rows: History | None = None) -> Ascent:
        """Climb roughly from `point`, and on to the top if that may beat the best. An edge comes with its `rows`."""
        enough = AGREED if rows is None else ROUGHLY
        rows = rows or History(self.problem, self.history.controls)
        ascent = self._roughly(point, self.problem.free, rows, enough)
        if not ascent.failure:
            self._reached.append(ascent.point)
        # Some output's variances can always collapse on a few points. That is no optimum, if there is another.
        if ascent.has_no_top and not self.best.failure:
            return ascent
        if self.rise(ascent.point) > self._rise_needed(ascent._replace(failure=None), slack=SAME):
            ascent = self.climb(self.likelihood, ascent.point, self.problem.free, rows)
            if self.rise(ascent.point) > self._rise_needed(ascent, slack=HIGHER):
                self.adopt(ascent)
                self.history[:] = rows
        return ascent

    def _rise_needed(self, ascent: Ascent, slack: float) -> float:
        """For `ascent` to replace the best. A tie, to within `slack`, goes to the more plausible of the two."""
        if ascent.has_no_top:
            return -np.inf if self.best.failure else np.inf
        if bool(ascent.failure) != bool(self.best.failure):
            return CONVERGENCE if ascent.failure else -CONVERGENCE
        return -slack if is_more_plausible(ascent.point, self.best.point) else HIGHER

    def rise(self, point: Iterate) -> float:
        """How much better `point` is than the best so far."""
        if self.likelihood.objective(point) == -np.inf:
            return -np.inf
        if self.likelihood.objective(self.best.point) == -np.inf:
            return np.inf
        return self.likelihood.gain(self.best.point, point)

    def _may_lie_below_the_guesses(self) -> bool:
        """Not if the first climb set out from them."""
        problem = self.problem
        guessed = [i for i in problem.free if not np.isnan(problem.guess[i])]
        began_there = bool(self.history) and all(self.history[0][problem.names[i]] == problem.guess[i] for i in guessed)
        return not began_there and not self.rise_at_guesses() < HIGHER

    def rise_at_guesses(self) -> float:
        """By one pass about the best paths, which will do where those follow the data.

        A variance without a guess keeps its estimate.
        """
        point = self.best.point
        values = np.where(np.isnan(self.problem.guess), point.values, self.problem.guess)
        return self.rise(self.likelihood.at(values, point, tolerance=np.inf))

    def adopt(self, ascent: Ascent) -> None:
        self.best = Summit(self.likelihood, ascent)

    def _count(self, ascent: Ascent) -> None:
        self.climbs += 1
        if not ascent.failure:
            self._reached.append(ascent.point)
            self.ends.append(Summit(self.likelihood, ascent))

    # When to stop.

    def budget_from_here(self) -> None:
        self._effort = watch.effort()

    def _is_cut_short(self) -> bool:
        """By the user's limits, or because nothing can beat an exact fit."""
        used_the_limit = self.limit is not None and self.best.ascent.status is Status.ITERATION_LIMIT
        return used_the_limit or self.best.ascent.has_no_top or watch.time_is_up()

    def _may_go_on(self) -> bool:
        spent = watch.effort() - self._effort
        return not self._is_cut_short() and (spent < IN_PASSING or (spent < IN_DOUBT and self._climbs_wanted() > 2))

    def _agreeing(self) -> int:
        return 0 if self.best.failure else sum(self.rise(end.point) > -SAME for end in self.ends)

    def _lower_optima(self, margin: float) -> int:
        """A climb that has lost a parameter ended on a plateau. Beside a sound best, that shows no other optimum."""
        is_sound = not (self.best.is_suspect or len(self.best.lost))
        return sum(self.rise(end.point) < -margin and not (is_sound and len(end.lost)) for end in self.ends)

    def _climbs_wanted(self) -> int:
        """How many climbs must reach the best before it is believed."""
        if self.best.is_stranded:  # most starts may well end on the same plateau
            return SCATTERED
        if self.best.failure or self.best.is_suspect:
            return 4
        if len(self.best.lost) or self._lower_optima(SAME):
            return 3
        return 1 if self._is_dear or self.best.is_plain else 2

    # What to tell.

    def findings(self) -> list[Finding]:
        return [] if self.best.failure else [*self._rival(), *self.unsettled(), *self._doubts]

    def unsettled(self) -> list[Finding]:
        if self._lower_optima(RIVAL) > 1 and self._agreeing() < 2:
            return [finding(Caution.SEARCH_UNSETTLED, climbs=self.climbs)]
        return []

    def _apart(self, point: Iterate, other: Iterate) -> Floats:
        """In each parameter, over its standard error at the best."""
        parameters = self.problem.indices("parameter")
        return np.abs(point.values - other.values)[parameters] / self.best.standard_errors[parameters]

    def _rival(self) -> list[Finding]:
        """Another optimum that fits about as well, with some parameter far outside the best one's interval."""
        best = self.best.point
        parameters = self.problem.indices("parameter")
        rivals = [end.point for end in self.ends if end.point is not best and self.rise(end.point) > -RIVAL]
        if len(self.ends) < 2 or not rivals or not len(parameters):
            return []
        for point in sorted(rivals, key=self.rise, reverse=True):
            apart = self._apart(point, best)
            if apart.max() > APART:
                i = parameters[apart.argmax()]
                heights = {"rival": self.likelihood.loglik(point), "best": self.likelihood.loglik(best)}
                return [finding(Caution.RIVAL_OPTIMUM, [self.problem.names[i]], value=point.values[i], **heights)]
        return []
