"""How the measurements of one experiment arise from its states:

    y = h(x, u, theta, t) + sqrt(R) z,    with z from the output's law (see `symbolic.laws`).

The Kalman chain knows only Gaussian errors. For any other law it is given a Gaussian *site* in each measurement's
place, by expectation propagation: the site has the slope and the curvature of the measurement's true log density,
given what all the other data say of its output.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from amle.arrays import Floats, Mask
from amle.data import Table
from amle.errors import ModelError
from amle.statespace.settings import Settings, root_of
from amle.statespace.timeline import Timeline
from amle.symbolic.laws import GAUSSIAN, Convolution, Law
from amle.symbolic.system import System

# Where a log density is convex, a Kalman filter cannot follow it. A site keeps this share of its secant's curvature.
FLATTEST = 0.05
# A measurement of less precision is an outlier: with 4 degrees of freedom, one that is over 5.4 scale units out.
OUTLIER_WEIGHT = 0.15


class Sites(NamedTuple):
    """Gaussian stand-ins for the M measurements. A Gaussian measurement stands for itself."""

    weights: Floats  # divide R, to give the slope alone, which is all that the most likely path depends on
    site_weights: Floats  # divide R, to give the curvature too ...
    site_shifts: Floats  # ... if the measured values are shifted by these
    excess: Floats  # of the site's curvature over the true one
    exact: Convolution  # the true density and its derivatives; zero for a Gaussian one, whose precision is 1


class Observation:
    """The M measurements, sorted by time.

    `y[i]` is of output `output[i]`, at the timeline's time number `node[i]`, and came from row `row[i]` of the
    table. `points[i]` has the inputs and the time that go with it.
    """

    def __init__(self, system: System, table: Table, timeline: Timeline) -> None:
        self._system = system
        self._table = table
        self.laws = system.laws
        cells = np.full((len(table.time), system.m), np.nan)
        for j, name in enumerate(system.output_names):
            cells[:, j] = table.columns.get(name, np.nan)
        row, output = np.nonzero(~np.isnan(cells))
        self.row = np.ascontiguousarray(row)
        self.output = np.ascontiguousarray(output)
        self.y = cells[row, output]
        self.node = timeline.row_node[row]
        self.times = timeline.times[self.node]
        self.points = timeline.points(self.times)
        for k, name in enumerate(system.input_names):  # rows that share a time keep their own inputs
            own = table.columns[name][row]
            np.copyto(self.points[:, system.n + k], own, where=~np.isnan(own))
        self.own = (np.arange(len(self.y)), self.output)  # picks each measurement's own output from all m

    def __len__(self) -> int:
        return len(self.y)

    @cached_property
    def non_gaussian(self) -> Mask:
        """Which of the m outputs have some other law."""
        return np.array([law is not GAUSSIAN for law in self.laws], dtype=bool)

    def by_output(self, values: Floats) -> Floats:
        """Sums (m,) over each output's measurements."""
        return np.bincount(self.output, values, self._system.m)

    def points_at(self, states: Floats) -> Floats:
        """`points`, with each measurement's `states` (M, n) filled in."""
        points = self.points.copy()
        points[:, : self._system.n] = states
        return points

    def predicted(self, states: Floats, theta: Floats) -> Floats:
        """What each measurement (M,) would be without noise."""
        return self._system.output(self.points_at(states), theta)[self.own]

    def linearised(self, points: Floats, theta: Floats) -> tuple[Floats, Floats]:
        """At the measurements' `points`: the predictions less the data (M,), and their slopes in the states (M, n)."""
        outputs, slopes = self._system.output.slopes(points, theta)
        return outputs[self.own] - self.y, slopes[self.own]

    def sensitivities(self, points: Floats, theta: Floats) -> Floats:
        """The predictions' slopes in the parameters (M, p)."""
        return self._system.output.sensitivities(points, theta)[self.own]

    def adjoint(self, points: Floats, theta: Floats, h_bar: Floats, H_bar: Floats) -> tuple[Floats, Floats]:
        """Gradients in the states (M, n) and in theta, from those in each prediction (M,) and its slope (M, n)."""
        in_outputs = np.zeros((len(self), self._system.m))
        in_outputs[self.own] = h_bar
        in_slopes = np.zeros((len(self), self._system.m, self._system.n))
        in_slopes[self.own] = H_bar
        return self._system.output.adjoint(points, theta, in_outputs, in_slopes)

    def variances(self, settings: Settings) -> Floats:
        """R for each measurement (M,)."""
        return settings.R.diagonal()[self.output]

    # The next three take predictions (M, P) from P particles or paths, for all measurements or for those `which`.

    def log_densities(self, predicted: Floats, settings: Settings, which: Any = slice(None)) -> Floats:
        """The log density of each measured value."""
        log_sd = np.log(self.variances(settings)[which, None]) / 2
        return self._by_law(lambda law: law.log_density, predicted, settings, which) - log_sd

    def precisions(self, predicted: Floats, settings: Settings, which: Any = slice(None)) -> Floats:
        """The weight that each measurement deserves: 1 under a Gaussian law, and near 0 for an outlier."""
        return self._by_law(lambda law: law.precision, predicted, settings, which)

    def chances(self, predicted: Floats, settings: Settings, which: Any = slice(None)) -> Floats:
        """The chance of a value below each measured one. Its normal quantile is the quantile residual."""
        return self._by_law(lambda law: law.cdf, predicted, settings, which)

    def _by_law(
        self, method: Callable[[Law], Callable[..., Floats]], predicted: Floats, settings: Settings, which: Any
    ) -> Floats:
        z = (self.y[which, None] - predicted) / np.sqrt(self.variances(settings)[which, None])
        found = np.empty(z.shape)
        for j, law in enumerate(self.laws):
            own = self.output[which] == j
            found[own] = method(law)(z[own], settings.shape[j])
        return found

    def sites(self, miss: Floats, spread: Floats, wanted: Mask, settings: Settings) -> Sites:
        """Sites for the `wanted` measurements.

        Given all the other data, each one's output is about Gaussian, with variance `spread`, and falls short of
        the measured value by `miss`.
        """
        size = len(self)
        exact = Convolution(*np.zeros((len(Convolution._fields), size)))
        exact.precision[:] = 1.0
        sites = Sites(np.ones(size), np.ones(size), np.zeros(size), np.zeros(size), exact)
        variances = self.variances(settings)
        for j in np.flatnonzero(self.non_gaussian):
            own = np.flatnonzero(wanted & (self.output == j))
            found = self.laws[j].convolve(miss[own], spread[own], variances[own], settings.shape[j])
            for whole, part in zip(exact, found):
                whole[own] = part
            curvature = np.maximum(found.curvature, FLATTEST * found.secant)
            sites.weights[own] = variances[own] / (1 / found.secant - spread[own])
            sites.site_weights[own] = variances[own] / (1 / curvature - spread[own])
            sites.site_shifts[own] = miss[own] * (found.secant / curvature - 1)
            sites.excess[own] = curvature - found.curvature
        return sites

    def shape_information(self, settings: Settings) -> Floats:
        """For each output (m,): what one measurement of a known state would say about its law's shape."""
        return np.array([law.shape_information(shape) for law, shape in zip(self.laws, settings.shape)])

    def band_variances(self, settings: Settings, chance: float) -> Floats:
        """For each output (m,): the variance of the Gaussian noise that has the same quantile at this `chance`."""
        quantiles = np.array([law.quantile(chance, shape) for law, shape in zip(self.laws, settings.shape)])
        return settings.R.diagonal() * (quantiles / ndtri(chance)) ** 2

    def draw(self, states: Floats, settings: Settings, rng: np.random.Generator) -> Table:
        """The table with new values in its measured cells, for the `states` (times, n) along the timeline."""
        names = self._system.output_names
        clean = self.predicted(states[self.node], settings.theta)
        broken = np.flatnonzero(~np.isfinite(clean))
        if len(broken):
            raise ModelError(
                f"Output {names[self.output[broken[0]]]!r} is not finite at time {self.times[broken[0]]:g} "
                "of the simulation. Guard logarithms and divisions with amle.fmax."
            )
        # Whole rows are drawn, since the errors within one may be correlated.
        noise = rng.standard_normal((len(self._table.time), len(names))) @ root_of(settings.R).T
        for j in np.flatnonzero(self.non_gaussian):
            sd = np.sqrt(settings.R[j, j])
            noise[:, j] = sd * self.laws[j].draw(noise[:, j] / (sd or 1.0), settings.shape[j], rng)
        cells = np.full(noise.shape, np.nan)
        cells[self.row, self.output] = clean + noise[self.row, self.output]
        return replace(self._table, columns={**self._table.columns, **dict(zip(names, cells.T))}, notes=[], findings=[])
