"""How the measurements of one experiment arise from its states:

    y = h(x, u, theta, t) + sqrt(variance) z,    with z from the output's law (see `symbolic.laws`).

The variance is R, times a factor that may vary. `readings` has the likelihood of a measurement that is more than a
symmetric error of known size, and `sites` what a Kalman chain is given in its place.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from amle.arrays import Floats, Ints, Mask
from amle.data import Table
from amle.errors import DataError, ModelError
from amle.statespace.readings import Line, Readings
from amle.statespace.settings import Settings, root_of
from amle.statespace.timeline import Timeline
from amle.symbolic.laws import GAUSSIAN, Gaussian
from amle.symbolic.system import System

# A measurement of less precision is an outlier: with 4 degrees of freedom, one that is over 5.4 scale units out.
OUTLIER_WEIGHT = 0.15
LEAST_SD = 1e-10  # of an output's largest reading, where a likelihood needs some noise to be defined


class Reference(NamedTuple):
    """The measurements' outputs, linearised about the states at `points`."""

    points: Floats  # (M, .)
    predicted: Floats  # (M,)
    slopes: Floats  # (M, n)
    scale: Floats  # (n,) how far each state moves

    @property
    def direction(self) -> Floats:
        """(M, n): the least change in the states that raises each output by 1."""
        weighted = self.slopes * self.scale**2
        length = (weighted * self.slopes).sum(axis=1, keepdims=True)
        return weighted / np.where(length > 0, length, np.inf)


class Observation:
    """The M measurements, sorted by time.

    `y[i]` is of output `output[i]`, at the timeline's time number `node[i]`, and came from row `row[i]` of the
    table. `points[i]` has the inputs and the time that go with it. `side[i]` is -1 or 1 if `y[i]` is only a limit
    that the measurement lay below or above.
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
        sides = [table.censoring.get(name, np.zeros(len(cells), dtype=np.int8)) for name in system.output_names]
        self.side = np.array(sides, dtype=np.int8).reshape(system.m, len(cells))[output, row]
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

    @cached_property
    def heavy_tailed(self) -> Mask:
        """Which of the m outputs have a law that is not normal on any scale."""
        return np.array([not isinstance(law, Gaussian) for law in self.laws], dtype=bool)

    @cached_property
    def is_logarithmic(self) -> Mask:
        """Which of the M measurements have their noise on the scale of logarithms."""
        return np.array([law.is_logarithmic for law in self.laws], dtype=bool)[self.output]

    @cached_property
    def is_general(self) -> Mask:
        """Which of the M measurements are censored, logarithmic, or of a variance that moves."""
        return (self.side != 0) | self.is_logarithmic | self._system.moving_variances[self.output]

    @cached_property
    def has_sites(self) -> Mask:
        """Which of the m outputs have some measurement that is not plainly Gaussian."""
        return self.non_gaussian | self._system.moving_variances | (self.by_output(self.side != 0) > 0)

    @cached_property
    def has_any_site(self) -> bool:
        return bool(self.has_sites.any())

    def where(self, i: int) -> str:
        """The file and row of a measurement, for a message."""
        return self._table.where(self.row[i])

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
        """At the measurements' `points`: the predictions (M,), and their slopes in the states (M, n)."""
        found = self._system.output.sparse_slopes(points, theta).ravel()
        own_outputs, own_slopes, places = self._picks
        H = np.zeros((len(self), self._system.n))
        H.ravel()[places] = found[own_slopes]
        return found[own_outputs], H

    @cached_property
    def _picks(self) -> tuple[Ints, Ints, Ints]:
        """Where each measurement's own output and slopes are among those of all m; and where the slopes go in H."""
        m = self._system.m
        rows, columns = self._system.output.entries
        width = m + len(rows)
        i, entry = np.nonzero(self.output[:, None] == rows)
        return np.arange(len(self)) * width + self.output, i * width + m + entry, i * self._system.n + columns[entry]

    def sensitivities(self, points: Floats, theta: Floats) -> Floats:
        """The predictions' slopes in the parameters (M, p)."""
        return self._system.output.sensitivities(points, theta)[self.own]

    def adjoint(self, points: Floats, theta: Floats, h_bar: Floats, H_bar: Floats) -> tuple[Floats, Floats]:
        """Gradients in the states (M, n) and in theta, from those in each prediction (M,) and its slope (M, n)."""
        output = self._system.output
        own_outputs, own_slopes, places = self._picks
        seeds = np.zeros((len(self), output.size + len(output.entries[0])))
        seeds.ravel()[own_outputs] = h_bar
        seeds.ravel()[own_slopes] = H_bar.take(places)
        return output.adjoint(points, theta, seeds[:, : output.size], seeds[:, output.size :])

    @cached_property
    def _stated_factors(self) -> Floats:
        """(M,) those that the data give, and 1 for those that move."""
        system = self._system
        if not system.has_varying_variances:
            return np.ones(len(self))
        factors = system.variance_factors(self.points, system.guessed_theta)[self.own]
        return np.where(system.moving_variances[self.output], 1.0, factors)

    @cached_property
    def _least_variances(self) -> Floats:
        """(m,) on each law's own scale."""
        sizes = np.zeros(self._system.m)
        np.maximum.at(sizes, self.output, np.where(self.is_logarithmic, 1.0, np.abs(self.y)))
        return (LEAST_SD * np.where(sizes > 0, sizes, 1.0)) ** 2

    @cached_property
    def cells(self) -> Floats:
        """(M, 3): each measurement's y, its side, and the least variance that it can have."""
        return np.column_stack([self.y, self.side, self._least_variances[self.output] * self.is_general])

    def variances(self, settings: Settings) -> Floats:
        """For each measurement (M,), on its law's own scale. One that moves is R alone; see `variances_at`."""
        variances = settings.R[..., self.output, self.output] * self._stated_factors
        if self.has_any_site and self.is_general.any():
            return np.maximum(variances, np.where(self.is_general, self._least_variances[self.output], -np.inf))
        return variances

    def variances_at(self, points: Floats, settings: Settings) -> Floats:
        """The whole variance of each measurement (M,) at these `points`, on its law's own scale."""
        if not self._system.moving_variances.any():
            return self.variances(settings)
        factors = self._system.variance_factors(points, settings.theta)[self.own]
        return self.variances(settings) * np.where(self._system.moving_variances[self.output], factors, 1.0)

    def log_variance_slopes(self, points: Floats, theta: Floats) -> tuple[Floats, Floats]:
        """Those of the log of each measurement's variance, in the states (M, n) and in theta (M, p)."""
        field = self._system.variance_factors
        factors, in_states = (part[self.own] for part in field.slopes(points, theta))
        divisor = np.where(factors > self._least_variances[self.output], factors, np.inf)[:, None]
        return in_states / divisor, field.sensitivities(points, theta)[self.own] / divisor

    def readings(self, which: Mask, reference: Reference, settings: Settings) -> Iterator[tuple[Ints, Readings]]:
        """The measurements `which`, output by output, each lot with its places among the M."""
        system = self._system
        variances = self.variances(settings)
        for j in np.unique(self.output[which]):
            own = np.flatnonzero(which & (self.output == j))
            line = None
            if system.moving_variances[j]:
                along = reference.points[own], reference.predicted[own], reference.direction[own]
                line = Line(system.variance_factors, j, settings.theta, *along)
            least = self._least_variances[j]
            yield (
                own,
                Readings(self.laws[j], settings.shape[j], self.y[own], self.side[own], variances[own], least, line),
            )

    def check_rows(self) -> None:
        """Refuse a row whose noise the model cannot describe."""
        system = self._system
        for name in system.variance_inputs:
            is_empty = np.isnan(self._table.columns[name])
            if np.sum(~is_empty) != 1:  # a lone value holds for the whole experiment
                needs_it = system.outputs_whose_variance_uses(name)[self.output]
                self._refuse(needs_it & is_empty[self.row], f"has no {name!r}, which its variance needs. Fill that in.")
        is_stated = ~system.moving_variances[self.output]
        sds = system.stated_sds(self.points, system.guessed_theta)[self.own]
        is_negative = (self._stated_factors < 0) | (is_stated & (sds < 0))
        self._refuse(is_negative, "has a negative sd or variance. Correct that row.")
        self._refuse(~np.isfinite(self._stated_factors), "has a variance that is not finite. Correct that row.")

    def check_values(self) -> None:
        """Refuse a measured value that its law cannot give."""
        remedy = "If it was below a limit of detection, write it as in <0.01."
        self._refuse(self.is_logarithmic & (self.y <= 0), f"is not positive, as log-normal noise needs. {remedy}")

    def _refuse(self, faulty: Mask, fault: str) -> None:
        if faulty.any():
            i = int(faulty.argmax())
            raise DataError(f"{self.where(i)}: {self._system.output_names[self.output[i]]} = {self.y[i]:g} {fault}")

    # The next three take the states (M, P, n) of P particles or paths, for all measurements or for those `which`.

    def log_densities(self, states: Floats, settings: Settings, which: Any = slice(None)) -> Floats:
        """The log density of each measured value, or the log of a censored one's chance."""
        return self._at_each(lambda own, h: own.terms(h).log_density, states, settings, which)

    def precisions(self, states: Floats, settings: Settings, which: Any = slice(None)) -> Floats:
        """The weight that each measurement deserves: near 0 for an outlier, and 1 if it is Gaussian or censored."""
        found = self._at_each(lambda own, h: own.law.precision(own.errors(h), own.shape), states, settings, which)
        found[self.side[which] != 0] = 1.0
        return found

    def chances(self, states: Floats, settings: Settings, which: Any = slice(None)) -> Floats:
        """The chance of a value below each y. Its normal quantile is the quantile residual."""
        return self._at_each(lambda own, h: own.law.cdf(own.errors(h), own.shape), states, settings, which)

    def _at_each(
        self, method: Callable[[Readings, Floats], Floats], states: Floats, settings: Settings, which: Any
    ) -> Floats:
        system = self._system
        count, P, n = states.shape
        places = np.arange(len(self))[which]
        variances = self.variances(settings)
        found = np.empty((count, P))
        for j in np.unique(self.output[places]).tolist():
            chosen = self.output[places] == j
            own = places[chosen]
            points = self.points[own].repeat(P, axis=0)
            points[:, :n] = states[chosen].reshape(-1, n)
            h = system.output(points, settings.theta)[:, j].reshape(-1, P)
            base = variances[own]
            least = self._least_variances[j]
            if system.moving_variances[j]:  # each particle has its own, and so counts as a reading of its own
                factors = system.variance_factors(points, settings.theta)[:, j]
                base = np.where(factors >= 0, np.maximum(base.repeat(P) * factors, least), np.nan)
                own = own.repeat(P)
                h = h.reshape(-1, 1)
            readings = Readings(self.laws[j], settings.shape[j], self.y[own], self.side[own], base, least, None)
            found[chosen] = method(readings, h).reshape(-1, P)
        return found

    def shape_information(self, settings: Settings) -> Floats:
        """For each output (m,): what one measurement of a known state would say about its law's shape."""
        return np.array([law.shape_information(shape) for law, shape in zip(self.laws, settings.shape)])

    def bands(
        self, points: Floats, mean: Floats, spread: Floats, settings: Settings, chance: float, reaches: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The sd and both ends (times, m) for new measurements, of outputs with this `mean` and variance `spread`.

        Each law's noise counts as the normal one that has the same quantile at this `chance`. The ends lie `reaches`
        (m,) standard deviations from the mean, on the law's own scale.
        """
        quantiles = np.array([law.quantile(chance, shape) for law, shape in zip(self.laws, settings.shape)])
        factors = self._system.variance_factors(points, settings.theta)
        noise = settings.R.diagonal() * factors * (quantiles / ndtri(chance)) ** 2
        is_logarithmic = np.array([law.is_logarithmic for law in self.laws], dtype=bool)
        sd = np.sqrt(spread + noise * np.where(is_logarithmic, mean**2, 1.0))
        # A prediction that may well be zero has no logarithm to speak of.
        by_factors = is_logarithmic & (mean > np.sqrt(spread))
        ends = [np.where(by_factors, mean * np.exp(z * sd / mean), mean + z * sd) for z in (-reaches, reaches)]
        return sd, np.where(is_logarithmic, ends[0].clip(0), ends[0]), ends[1]

    def draw(self, states: Floats, settings: Settings, rng: np.random.Generator) -> Table:
        """The table with new values in its measured cells, for the `states` (times, n) along the timeline."""
        names = self._system.output_names
        points = self.points_at(states[self.node])
        clean = self._system.output(points, settings.theta)[self.own]
        factors = self._system.variance_factors(points, settings.theta)[self.own]
        self._require_drawable(~np.isfinite(clean), "is not finite", "Guard logarithms and divisions with amle.fmax")
        self._require_drawable(~(factors >= 0), "has a negative or undefined variance", "Correct its expression")
        has_a_limit = np.isfinite(self._limits(-1))
        is_impossible = self.is_logarithmic & (clean <= 0) & ~has_a_limit
        self._require_drawable(is_impossible, "is log-normal but not positive", "Leave that cell out, or give a limit")
        # Whole rows are drawn, since the errors within one may be correlated.
        noise = rng.standard_normal((len(self._table.time), len(names))) @ root_of(settings.R).T
        for j in np.flatnonzero(self.heavy_tailed):
            sd = np.sqrt(settings.R[j, j])
            noise[:, j] = sd * self.laws[j].draw(noise[:, j] / (sd or 1.0), settings.shape[j], rng)
        errors = noise[self.row, self.output] * np.sqrt(factors)
        return self._recorded(np.where(self.is_logarithmic, clean * np.exp(errors), clean + errors))

    def _require_drawable(self, broken: Mask, fault: str, remedy: str) -> None:
        if broken.any():
            i = broken.argmax()
            name = self._system.output_names[self.output[i]]
            raise ModelError(f"Output {name!r} {fault} at time {self.times[i]:g} of the simulation. {remedy}.")

    def _limits(self, side: int) -> Floats:
        """Each measurement's limit on this `side`: that of the nearest one of its output that is censored there."""
        limits = np.full(len(self), side * np.inf)
        for j in np.unique(self.output[self.side == side]):
            own = np.flatnonzero(self.output == j)
            censored = own[self.side[own] == side]
            limits[own] = self.y[censored[np.searchsorted((censored[1:] + censored[:-1]) / 2, own)]]
        return limits

    def _recorded(self, values: Floats) -> Table:
        """The table as a laboratory would write it, with a limit for each value that lies beyond one."""
        lower = self._limits(-1)
        upper = self._limits(1)
        cells = np.full((len(self._table.time), self._system.m), np.nan)
        cells[self.row, self.output] = values.clip(lower, upper)
        sides = np.zeros(cells.shape, dtype=np.int8)
        sides[self.row, self.output] = 1 * (values > upper) - (values < lower)
        names = self._system.output_names
        columns = {**self._table.columns, **dict(zip(names, cells.T))}
        censoring = {name: own for name, own in zip(names, sides.T) if own.any()}
        return replace(self._table, columns=columns, censoring=censoring, notes=[], findings=[])
