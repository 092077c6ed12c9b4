"""What a reading adds to all that the other data say of its output, by quadrature.

Those data leave the output normal, with some `mean` and `spread`. Multiplied by the reading's likelihood, that law is
said to be *tilted*. Under it, the best straight line through the likelihood's slope is the slope of the Gaussian
site that expectation propagation wants. Unlike the usual difference of two precisions, that line loses no digits
when the output is known almost exactly, or hardly at all.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Ints
from amle.statespace.readings import Readings, Terms

BLUR = 1e-4  # of the noise's sd: the least sd of an output, so that a line can be drawn
NARROW = 0.1  # likewise: an output known this well needs only a few nodes
SHAPE_STEP = 1e-6
_HERMITE = np.polynomial.hermite_e.hermegauss(5)
_LEGENDRE = np.polynomial.legendre.leggauss(5)
_PANEL_ENDS = np.array([-9.0, -6.0, -4.5, -3.0, -1.5, 0.0, 1.5, 3.0, 4.5, 6.0, 9.0])  # in standard deviations


class Tilted(NamedTuple):
    """For each reading. All but the first two are means under the tilted law."""

    log_density: Floats  # of the reading, given the other data
    bend: Floats  # minus the slope of that straight line
    output: Floats
    slope: Floats  # of the log-likelihood in the output
    in_log_variance: Floats
    in_shape: Floats
    precision: Floats


class _Rule(NamedTuple):
    """A quadrature for the readings `which`, with N nodes each."""

    which: Ints
    readings: Readings
    nodes: Floats  # (S, N)
    mass: Floats  # each node's share of the tilted law
    terms: Terms
    log_density: Floats  # (S,)

    def mean(self, values: Floats) -> Floats:
        return np.where(self.mass > 0, self.mass * values, 0.0).sum(axis=1)


def tilted(readings: Readings, mean: Floats, spread: Floats) -> Tilted:
    found = np.zeros((len(Tilted._fields), len(mean)))
    for rule in _rules(readings, mean, spread):
        terms = rule.terms
        output = rule.mean(rule.nodes)
        slope = rule.mean(terms.in_output)
        offsets = rule.nodes - output[:, None]
        covariance = rule.mean((terms.in_output - slope[:, None]) * offsets)
        variance = rule.mean(offsets**2)
        found[:, rule.which] = Tilted(
            log_density=rule.log_density,
            bend=-covariance / np.where(variance > 0, variance, np.inf),
            output=output,
            slope=slope,
            in_log_variance=rule.mean(terms.in_log_variance),
            in_shape=_in_shape(rule),
            precision=rule.mean(terms.precision),
        )
    return Tilted(*found)


def _in_shape(rule: _Rule) -> Floats:
    readings = rule.readings
    if not readings.law.shape_name:
        return np.zeros(len(rule.which))
    step = SHAPE_STEP * readings.shape
    nudged = replace(readings, shape=readings.shape + step).terms(rule.nodes)
    return rule.mean(nudged.log_density - rule.terms.log_density) / step


def through_variance(readings: Readings, mean: Floats, spread: Floats, extra: Floats) -> tuple[Floats, Floats]:
    """The gradients in the states (S, n) and in theta that a moving variance gives the readings' log densities.

    `extra` (S,) is a further gradient in each log variance.
    """
    assert readings.line is not None
    in_states = np.zeros(readings.line.direction.shape)
    in_theta = np.zeros(len(readings.line.theta))
    for rule in _rules(readings, mean, spread):
        line = rule.readings.line
        assert line is not None
        pull = rule.mass * (rule.terms.in_log_variance + extra[rule.which, None])
        counts = (rule.mass > 0) & (rule.terms.variance > readings.least)
        seeds = np.zeros((pull.size, line.factors.size))
        seeds[:, line.output] = np.where(counts, pull * rule.readings.base[:, None] / rule.terms.variance, 0.0).ravel()
        no_slopes = np.zeros((len(seeds), len(line.factors.entries[0])))
        at_nodes, own = line.factors.adjoint(line.points_at(rule.nodes), line.theta, seeds, no_slopes)
        in_states[rule.which] = at_nodes.reshape(*pull.shape, -1).sum(axis=1)
        in_theta += own
    return in_states, in_theta


def log_chances(readings: Readings, mean: Floats, spread: Floats, side: int) -> Floats:
    """The log of the chance of a reading below each y, or for a `side` of 1 above it."""
    return tilted(replace(readings, side=np.full(len(mean), side)), mean, spread).log_density


def _rules(readings: Readings, mean: Floats, spread: Floats) -> Iterator[_Rule]:
    noise = readings.sd(mean)
    sd = np.fmax(np.sqrt(spread), np.fmax(BLUR * noise, 1e-12 * np.abs(mean)))
    pull = np.abs(readings.terms(mean[:, None]).in_output[:, 0])
    is_narrow = (sd < NARROW * noise) & (sd * pull < 0.5)
    for choose, which in ((_few_nodes, np.flatnonzero(is_narrow)), (_panels, np.flatnonzero(~is_narrow))):
        if len(which):
            own = readings[which]
            nodes, log_weights = choose(own, mean[which, None], sd[which, None])
            terms = own.terms(nodes)
            logs = log_weights + terms.log_density
            # A variance may well be negative or undefined out in a tail, but not where the output is expected.
            logs = np.where(np.isnan(logs) & np.isfinite(noise[which, None]), -np.inf, logs)
            peak = logs.max(axis=1, keepdims=True)
            mass = np.exp(logs - peak)
            total = mass.sum(axis=1, keepdims=True)
            yield _Rule(which, own, nodes, mass / total, terms, (peak + np.log(total))[:, 0])


def _few_nodes(readings: Readings, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
    """Gauss and Hermite's nodes, and the logs of their weights."""
    nodes, weights = _HERMITE
    return mean + sd * nodes, np.log(weights / weights.sum())


def _panels(readings: Readings, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
    """Gauss and Legendre's, on panels about three peaks: the other data's, the reading's, and their compromise."""
    y = readings.y[:, None]
    noise = readings.sd(readings.y)[:, None]
    trust = np.nan_to_num(sd**2 / (sd**2 + noise**2))
    compromise = mean + trust * (y - mean) + sd * np.sqrt(1 - trust) * _PANEL_ENDS
    about_reading = readings.around(_PANEL_ENDS)
    ends = np.sort(np.hstack([mean + sd * _PANEL_ENDS, compromise, np.where(noise > 0, about_reading, y)]), axis=1)
    half = np.diff(ends, axis=1)[..., None] / 2
    nodes = (ends[:, :-1, None] + half * (1 + _LEGENDRE[0])).reshape(len(y), -1)
    widths = (half * _LEGENDRE[1]).reshape(len(y), -1)
    return nodes, np.log(widths / (sd * np.sqrt(2 * np.pi))) - ((nodes - mean) / sd) ** 2 / 2
