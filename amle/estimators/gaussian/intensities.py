"""The outer problem of AMLE: SciPy's trust-region solver over log Q, until each variance is met."""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import least_squares, linear_sum_assignment

from amle import watch
from amle.arrays import Floats, Ints
from amle.estimators.gaussian.inner import InnerProblem, Miss
from amle.estimators.gaussian.likelihood import Laplace
from amle.estimators.solution import History
from amle.findings import Finding, Status, finding
from amle.splines.iterate import Iterate

BALANCED = 2e-5  # a balance this small leaves Q within about 0.01%
NO_ROOT = 1e-3
MISSED = 0.02  # a balance this high at Q = 0 shows that there was a root after all
# The search keeps within these factors of the generous intensities; to reach the lower one is to reach zero.
LOWEST = 1e-9
HIGHEST = 1e6
RUNAWAY = 100.0  # a search on the miss that raises an intensity by this factor is running to the miss's false zero
MAX_ITERATIONS = 100
# The accuracy of an inner solve, in standard errors: far from the root, and at it.
COARSE_ACCURACY = 1e-2
FINE_ACCURACY = 1e-5
SCIPY_OPTIONS = {"method": "dogbox", "ftol": 1e-6, "xtol": 1e-5, "gtol": 1e-9, "x_scale": 2.0}
NUDGE = 3e-3  # in log Q, for the Jacobian


class _Stop(Exception):
    """Ends SciPy's iteration, by our tests instead of its own."""


@dataclass
class IntensitySearch:
    """`free` are the intensities still sought and `outputs` the variances still to be met."""

    inner: InnerProblem
    point: Iterate
    history: History
    generous: Floats  # for every value
    free: Ints
    outputs: Ints
    failure: Finding | None = None
    accuracy: float = COARSE_ACCURACY  # of the last solve
    jacobian: Floats | None = None  # of the balances in log Q, near the root
    unmet: dict[int, int] = field(default_factory=dict)  # an intensity on a bound: the output that it gave up

    @property
    def is_square(self) -> bool:
        """Whether there is an intensity for each variance, so that all can be met exactly."""
        return len(self.free) == len(self.outputs)

    def resume_from(self, point: Iterate) -> None:
        """Search from this solved point. An intensity that has no root goes to its bound."""
        self.point = point
        self.failure = point.failure
        while len(self.free) and not self.failure:
            self._descend(on_balance=True)
            balance = self.inner.miss(self.point).balance
            if self.failure or (self.is_square and np.abs(balance[self.outputs]).max() < NO_ROOT):
                break
            partners = self._partners()
            rootless = self._furthest_from_balance(balance[partners]) if self.is_square else self._run_to_a_bound()
            if rootless is None:
                break
            k, downwards = rootless
            self._give_up(int(self.free[k]), int(partners[k]), downwards)
        if not self.failure and self.is_square:
            self._check_no_root_was_missed()

    def retry_from_below(self, start: Iterate) -> None:
        """Far above its root a balance can level off, as when a known initial state is measured. Then start lower."""
        problem = start.problem
        for share in (1e-2, 1e-4):
            if self.failure is None or self.failure.code != Status.ROOT_MISSED:
                return
            self.free, self.outputs = problem.indices("Q"), problem.measured_outputs()
            self.unmet = {}
            self.jacobian = None
            values = start.values.copy()
            values[self.free] = np.maximum(share * values, problem.lower)[self.free]
            self.resume_from(self.inner.solve(start.changed(values=values)))

    def _partners(self) -> Ints:
        """For each free intensity, the output that answers to it most. One that measures its state goes first."""
        assert self.jacobian is not None
        problem = self.point.problem
        direct = problem.system.output.state_pattern[self.outputs][:, problem.places(self.free)]
        strength = np.abs(self.jacobian) / (np.abs(self.jacobian).max(axis=0) + 1e-300)
        return self.outputs[linear_sum_assignment((2 * direct + strength).T, maximize=True)[1]]

    @staticmethod
    def _furthest_from_balance(balances: Floats) -> tuple[int, bool]:
        """Which free intensity, and whether it needs to fall."""
        worst = int(np.argmax(np.abs(balances)))
        return worst, bool(balances[worst] < 0)

    def _run_to_a_bound(self) -> tuple[int, bool] | None:
        """With more outputs than intensities, minimise the squared miss. Did an intensity end on a bound?"""
        self._descend(on_balance=False)
        problem = self.point.problem
        values = self.point.values[self.free]
        low = values <= np.maximum(1e3 * LOWEST * self.generous, 1.001 * problem.lower)[self.free]
        ended = np.flatnonzero(low | (values >= 0.999 * problem.upper[self.free]))
        return (int(ended[0]), bool(low[ended[0]])) if len(ended) else None

    def _give_up(self, intensity: int, output: int, downwards: bool) -> None:
        """Put an intensity on its bound. Its output's variance can then no longer be met."""
        problem = self.point.problem
        values = self.point.values.copy()
        values[intensity] = problem.lower[intensity] if downwards else problem.upper[intensity]
        if np.isinf(values[intensity]):
            name = problem.names[intensity]
            self.failure = finding(Status.NO_ROOT, [name], output=problem.system.output_names[output])
            return
        if self.is_square:
            self.outputs = self.outputs[self.outputs != output]
        self.free = self.free[self.free != intensity]
        self.unmet[intensity] = output
        self.jacobian = None
        self._accept(self.inner.solve(self.point.changed(values=values)))

    def _check_no_root_was_missed(self) -> None:
        problem = self.point.problem
        for i, output in self.unmet.items():
            if self.point.values[i] <= problem.lower[i] and self.inner.miss(self.point).balance[output] > MISSED:
                self.failure = finding(Status.ROOT_MISSED, [problem.names[i]])

    def _accept(self, point: Iterate, miss: Miss | None = None) -> None:
        self.point = point
        self.failure = point.failure
        if point.failure:
            return
        miss = miss or self.inner.miss(point)
        outputs = zip(point.problem.system.output_names, miss.miss, miss.size)
        misses = {f"miss[{name}]": value for name, value, size in outputs if size}
        self.history.record(point.values, loglik=Laplace().loglik(point), **misses)

    def _descend(self, *, on_balance: bool) -> None:
        """Least squares on the balances, or else on the misses. Its variables are log Q, less where that began."""
        start = self.point
        origin = start.values[self.free]
        limit = self.history.controls.max_iterations or MAX_ITERATIONS
        trial = start
        trial_miss = self.inner.miss(start)

        def target(miss: Miss) -> Floats:
            return (miss.balance if on_balance else miss.miss)[self.outputs]

        def residuals(x: Floats) -> Floats:
            nonlocal trial, trial_miss
            if np.abs(x).max() > 1e-8:
                solved = self._solved_at(origin * np.exp(x), trial_miss)
                if solved.failure:
                    return np.full(len(self.outputs), np.nan)
                trial = solved
                trial_miss = self.inner.miss(solved)
            return target(trial_miss)

        def jacobian(x: Floats) -> Floats:
            """SciPy asks for this at each point that it accepts."""
            if trial is not start or not self.history:
                self._accept(trial, trial_miss)
            met = np.abs(target(trial_miss)).max() < BALANCED
            if met and self.jacobian is not None:
                raise _Stop
            nudged = [self._nudged(trial, i) for i in self.free]
            self.jacobian = np.array([(x.balance - trial_miss.balance)[self.outputs] for x in nudged]).T / NUDGE
            slopes = np.array([target(x) - target(trial_miss) for x in nudged]).T / NUDGE
            if watch.time_is_up():
                self.failure = watch.out_of_time()
            elif not met and len(self.history) > limit:
                self.failure = finding(Status.ITERATION_LIMIT, limit=limit)
            if met or self.failure or not np.isfinite(slopes).all():
                raise _Stop
            return slopes

        if not np.isfinite(target(trial_miss)).all():
            self.failure = finding(Status.TOO_FEW_DATA)
            return
        with suppress(_Stop):
            least_squares(residuals, np.zeros(len(origin)), jacobian, self._room(origin, on_balance), **SCIPY_OPTIONS)
        if not on_balance and np.any(self.point.values[self.free] > 0.99 * RUNAWAY * origin):
            self._accept(start)

    def _room(self, origin: Floats, on_balance: bool) -> tuple[Floats, Floats]:
        problem = self.point.problem
        lower = np.log(np.maximum(problem.lower, LOWEST * self.generous)[self.free] / origin).clip(max=0)
        upper = np.log(np.minimum(problem.upper, HIGHEST * self.generous)[self.free] / origin).clip(min=0)
        if not on_balance:
            upper = upper.clip(max=np.log(RUNAWAY))
        return lower, upper + 1e-12  # SciPy needs some room between the two

    def _solved_at(self, intensities: Floats, last: Miss) -> Iterate:
        """Newton's method squares its error, so the next solve need be no more accurate than that."""
        values = self.point.values.copy()
        values[self.free] = intensities
        next_error = 0.1 * np.abs(last.balance[self.outputs]).max() ** 2
        self.accuracy = float(np.clip(next_error, FINE_ACCURACY, COARSE_ACCURACY)) if self.is_square else 0.0
        return self.inner.solve(self.point.changed(values=values, accuracy=self.accuracy))

    def _nudged(self, point: Iterate, i: int) -> Miss:
        values = point.values.copy()
        values[i] *= np.exp(NUDGE)
        return self.inner.miss_nearby(point, values)
