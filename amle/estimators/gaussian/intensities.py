"""The outer problem of AMLE: SciPy's trust-region solver over log Q, until each variance is met."""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import least_squares, linear_sum_assignment

from amle.arrays import Floats, Ints
from amle.estimators.gaussian.likelihood import Laplace
from amle.estimators.gaussian.miss import Inner, Miss
from amle.estimators.solution import History, out_of_iterations
from amle.splines.iterate import Iterate

BALANCED = 2e-5  # a balance this small leaves Q within about 0.01%
NO_ROOT = 1e-3
MISSED = 0.02  # a balance this high at Q = 0 shows that there was a root after all
# The search keeps within these factors of the generous intensities; to reach the lower one is to reach zero.
LOWEST, HIGHEST = 1e-9, 1e6
MAX_ITERATIONS = 100
ROUGH, FINE = 1e-2, 1e-5  # the accuracy of an inner solve in standard errors: far from the root, and at it
SCIPY_OPTIONS = {"method": "dogbox", "ftol": 1e-6, "xtol": 1e-5, "gtol": 1e-9, "x_scale": 2.0}
NUDGE = 3e-3  # in log Q, for the Jacobian


class _Stop(Exception):
    """Ends SciPy's iteration, by our tests instead of its own."""


@dataclass
class Search:
    """`free` are the intensities still sought and `outputs` the variances still to be met."""

    inner: Inner
    point: Iterate
    history: History
    generous: Floats  # for every value
    free: Ints
    outputs: Ints
    failure: str = ""
    accuracy: float = ROUGH  # of the last solve
    jacobian: Floats | None = None  # of the balances in log Q, near the root
    unmet: dict[int, int] = field(default_factory=dict)  # an intensity on a bound: the output that it gave up

    def run(self) -> None:
        """Find the root. An intensity that has none goes to its bound, and takes one output with it."""
        problem = self.point.problem
        while len(self.free) and not self.failure:
            self._descend(balance=True)
            balance, values = self.inner.miss(self.point).balance, self.point.values.copy()
            square = len(self.outputs) == len(self.free)
            if self.failure or (square and np.abs(balance[self.outputs]).max() < NO_ROOT):
                break
            partner = self._partners()
            if square:
                worst = np.argmax(np.abs(balance[partner]))
                i, down = self.free[worst], balance[partner[worst]] < 0
            else:
                self._descend(balance=False)
                values = self.point.values.copy()
                low = values[self.free] <= np.maximum(1e3 * LOWEST * self.generous, 1.001 * problem.lower)[self.free]
                ended = self.free[low | (values[self.free] >= 0.999 * problem.upper[self.free])]
                if not len(ended):
                    break
                i, down = ended[0], ended[0] in self.free[low]
            j = int(partner[np.flatnonzero(self.free == i)[0]])
            values[i] = problem.lower[i] if down else problem.upper[i]
            if np.isinf(values[i]):
                self.failure = (
                    f"No value of {problem.names[i]} brings the residuals of {problem.system.output_names[j]} "
                    "down to its stated variance, which may be too small. Use method='laplace'."
                )
                break
            self.unmet[int(i)], self.free, self.jacobian = j, self.free[self.free != i], None
            self.outputs = self.outputs[self.outputs != j] if square else self.outputs
            self._accept(self.inner.solve(self.point.changed(values=values)))
        for i, j in self.unmet.items() if not self.failure and len(self.outputs) == len(self.free) else ():
            if self.point.values[i] <= problem.lower[i] and self.inner.miss(self.point).balance[j] > MISSED:
                self.failure = f"The search passed over the root for {problem.names[i]}. Use method='laplace'."

    def _partners(self) -> Ints:
        """For each free intensity, the output that answers to it most."""
        assert self.jacobian is not None
        system, quantities = self.point.problem.system, self.point.problem.quantities
        direct = system.output.state_pattern[self.outputs][:, [quantities[i].place[0] for i in self.free]]
        strength = np.abs(self.jacobian) / (np.abs(self.jacobian).max(axis=0) + 1e-300)
        return self.outputs[linear_sum_assignment((2 * direct + strength).T, maximize=True)[1]]

    def _accept(self, point: Iterate, miss: Miss | None = None) -> None:
        self.point, self.failure = point, point.failure
        if not point.failure:
            miss, names = miss or self.inner.miss(point), point.problem.system.output_names
            self.history.record(
                point.values,
                loglik=Laplace().loglik(point),
                **{f"miss[{x}]": y for x, y, n in zip(names, miss.miss, miss.size) if n},
            )

    def _descend(self, *, balance: bool) -> None:
        problem, free, start = self.point.problem, self.free, self.point
        limit = self.history.controls.max_iterations or MAX_ITERATIONS
        origin = start.values[free]
        lower = np.log(np.maximum(problem.lower, LOWEST * self.generous)[free] / origin).clip(max=0)
        upper = np.log(np.minimum(problem.upper, HIGHEST * self.generous)[free] / origin).clip(min=0)
        if not balance:  # the miss itself would run away upwards
            upper = upper.clip(max=np.log(100))
        square = len(free) == len(self.outputs)
        trial = start, self.inner.miss(start)

        def measure(miss: Miss) -> Floats:
            return (miss.balance if balance else miss.miss)[self.outputs]

        def residual(x: Floats) -> Floats:
            nonlocal trial
            if np.abs(x).max() > 1e-8:
                values = self.point.values.copy()
                values[free] = origin * np.exp(x)
                self.accuracy = np.clip(0.1 * np.abs(trial[1].balance[self.outputs]).max() ** 2, FINE, ROUGH) * square
                point = self.inner.solve(self.point.changed(values=values, accuracy=self.accuracy))
                if point.failure:
                    return np.full(len(self.outputs), np.nan)
                trial = point, self.inner.miss(point)
            return measure(trial[1])

        def jacobian(x: Floats) -> Floats:
            """SciPy asks for this at each point that it accepts."""
            point, miss = trial
            if point is not start or not self.history:
                self._accept(point, miss)
            met = np.abs(measure(miss)).max() < BALANCED
            if self.jacobian is None or not met:
                nudged = [
                    self.inner.nearby(
                        point, point.values * np.where(np.arange(len(point.values)) == i, np.exp(NUDGE), 1)
                    )
                    for i in free
                ]
                self.jacobian = np.array([(y.balance - miss.balance)[self.outputs] for y in nudged]).T / NUDGE
                slopes = np.array([measure(y) - measure(miss) for y in nudged]).T / NUDGE
            if not met and len(self.history) > limit:
                self.failure = out_of_iterations(limit)
            if met or self.failure or not np.isfinite(slopes).all():
                raise _Stop
            return slopes

        if not np.isfinite(measure(trial[1])).all():
            self.failure = "The data are too few to tell disturbances from noise. Fix the intensities."
            return
        with suppress(_Stop):
            least_squares(residual, np.zeros(len(free)), jacobian, (lower, upper + 1e-12), **SCIPY_OPTIONS)
        if not balance and np.any(np.log(self.point.values[free] / origin) > np.log(99)):
            self._accept(start)
