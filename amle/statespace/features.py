"""Where an experiment's forcing has features that a step from one row to the next could miss.

Both searches cut the intervals between rows into cells, and keep cutting those that interval arithmetic cannot clear.
"""

from typing import NamedTuple

import numpy as np

from amle import watch
from amle.arrays import Floats, Ints
from amle.filters.collocation import GAUSS, RADAU, Scheme
from amle.symbolic.enclosures import Enclosure
from amle.symbolic.forcing import Forcing

MOST_CELLS = 400_000  # beyond four an interval
SWITCH_CUTS = 16
LEVELS = 14  # of those, to go from a whole run to rounding
# Of the area between a term and its mean: the most that a cell may hide, and that a step may miss unawares.
HIDDEN = 1e-6
RESHAPED = 0.3  # of that area
HALVINGS = 45
COST_OF_A_CELL = 3e-7  # nominal seconds, beside that of a call
COST_OF_A_CALL = 3e-4


class TooIntricate(Exception):
    """The forcing has more features than can be followed, near `time`."""

    def __init__(self, time: float) -> None:
        self.time = time


class Cells(NamedTuple):
    """Parts of the intervals, within which every column of a point is linear in the time."""

    interval: Ints
    begin: Floats
    end: Floats

    def only(self, kept: np.ndarray) -> "Cells":
        return Cells(*(part[kept] for part in self))

    def cut(self, parts: int) -> "Cells":
        edges = self.begin[:, None] + (self.end - self.begin)[:, None] * np.arange(parts + 1) / parts
        edges[:, -1] = self.end
        return Cells(self.interval.repeat(parts), edges[:, :-1].ravel(), edges[:, 1:].ravel())


class Stretches:
    """The intervals between some times. `ends` (K, 2, .) has the point at both ends of each, seen from inside."""

    def __init__(self, ends: Floats, theta: Floats) -> None:
        self.theta = theta
        self._first = ends[:, 0]
        begin, end = ends[:, 0, -1], ends[:, 1, -1]
        self.rates = (ends[:, 1] - ends[:, 0]) / np.where(end > begin, end - begin, np.inf)[:, None]
        self._ramps = np.flatnonzero(self.rates[:, :-1].any(axis=0))  # the columns that change, apart from the time
        self.rounding = 4 * np.spacing(np.abs(ends[:, :, -1]).max())
        self.whole = Cells(np.arange(len(ends)), begin, end).only(end - begin > self.rounding)
        self._most = MOST_CELLS + 4 * len(ends)

    def points(self, interval: Ints, times: Floats) -> Floats:
        points = self._first.take(interval, axis=0)
        for column in self._ramps:
            points[:, column] += self.rates[interval, column] * (times - points[:, -1])
        points[:, -1] = times
        return points

    def bounds(self, enclosure: Enclosure, cells: Cells) -> tuple[Floats, Floats]:
        if len(cells.interval) > self._most:
            raise TooIntricate(float(np.median(cells.begin)))
        watch.spend(COST_OF_A_CALL + COST_OF_A_CELL * len(cells.interval))
        a, b = (self.points(cells.interval, times) for times in cells[1:])
        theta = np.broadcast_to(self.theta, (len(a), len(self.theta)))
        return enclosure(np.hstack([np.minimum(a, b), theta]), np.hstack([np.maximum(a, b), theta]))


def switch_times(forcing: Forcing, stretches: Stretches) -> tuple[Floats, Floats]:
    """When each switch is thrown, in order; and that time's slope in the parameters, for a step that moves."""
    cells = stretches.whole
    for level in range(LEVELS + 1):
        low, high = stretches.bounds(forcing.pieces, cells)
        is_open = low < high
        kept = np.any(is_open, axis=1)
        cells = cells.only(kept)
        if level == LEVELS or np.all(cells.end - cells.begin <= stretches.rounding):
            break
        cells = cells.cut(SWITCH_CUTS)
    slopes = np.zeros((len(cells.end), len(stretches.theta)))
    if forcing.steps_that_move and len(cells.end):
        # One switch may throw those around it, so the innermost sets the time.
        own = np.arange(len(cells.end)), is_open[kept].argmax(axis=1)
        points = stretches.points(cells.interval, cells.end)
        speeds = (forcing.crossings.slopes(points, stretches.theta)[1][own] * stretches.rates[cells.interval]).sum(
            axis=1
        )
        moves = np.array([forcing.moves(switch) for switch in forcing.switches])[own[1]] & (speeds != 0)
        slopes[moves] = -forcing.crossings.sensitivities(points, stretches.theta)[own][moves] / speeds[moves, None]
    return cells.end, slopes


def resolving_times(forcing: Forcing, stretches: Stretches) -> Floats:
    """Knots with which a step sees enough of each smooth term for its own error estimate to take over."""
    if not len(stretches.whole.end):
        return np.zeros(0)
    edges, integrals, areas = _integrals(forcing, stretches)
    cells = stretches.whole
    knots = []
    for _ in range(HALVINGS):
        first, last = np.searchsorted(edges, cells[1:])
        is_divided = last - first > 1  # a single one of the fine cells hides nothing
        cells = cells.only(is_divided)
        if not len(cells.end):
            break
        true = (integrals[last] - integrals[first])[is_divided]
        halves = cells.cut(2)
        is_blind = np.zeros(len(true), dtype=bool)
        for scheme in (GAUSS, RADAU):
            whole = np.abs(_quadrature(forcing, stretches, cells, scheme) - true)
            halved = np.abs(
                _quadrature(forcing, stretches, halves, scheme).reshape(len(true), 2, -1).sum(axis=1) - true
            )
            # Halving a step that sees a term cuts its error thirtyfold or more.
            is_blind |= (halved > np.maximum(HIDDEN * areas, 0.1 * whole)).any(axis=1)
        knots.append(halves.end[::2][is_blind])
        cells = halves.only(is_blind.repeat(2))
    return np.concatenate([np.zeros(0), *knots])


def is_reshaped(forcing: Forcing, before: Stretches, after: Stretches) -> bool:
    """Whether other parameters have changed some term so much that the knots which resolved it may no longer do."""
    cells = before.whole
    old, new = (_quadrature(forcing, stretches, cells, GAUSS) for stretches in (before, after))
    widths = (cells.end - cells.begin)[:, None]
    areas = np.abs(old - widths * old.sum(axis=0) / widths.sum()).sum(axis=0)
    return bool(np.any(np.abs(new - old).sum(axis=0) > RESHAPED * areas))


def _integrals(forcing: Forcing, stretches: Stretches) -> tuple[Floats, Floats, Floats]:
    """The edges of cells that hide nothing; each term's integral up to each edge; and its area about its mean."""
    cells = stretches.whole
    values = _quadrature(forcing, stretches, cells, GAUSS)
    hidden = _most_hidden(forcing, stretches, cells)
    for _ in range(HALVINGS):
        widths = (cells.end - cells.begin)[:, None]
        mean = values.sum(axis=0) / widths.sum()
        areas = np.abs(values - mean * widths).sum(axis=0) + 1e-6 * np.abs(values).sum(axis=0)
        # Bounds are widest about a feature, so they also show the size of one that no sample has met yet.
        allowed = np.maximum(HIDDEN * areas, 0.01 * np.where(np.isfinite(hidden), hidden, 0).max(axis=0))
        is_unclear = (hidden > HIDDEN * areas).any(axis=1) & (widths[:, 0] > 1e3 * stretches.rounding)
        if not is_unclear.any():
            break
        is_cut = is_unclear & ((hidden >= allowed).any(axis=1) | ~np.any(hidden[is_unclear] >= allowed))
        finer = cells.only(is_cut).cut(4)
        if len(cells.end) + len(finer.end) > MOST_CELLS + 4 * len(stretches.whole.end):
            raise TooIntricate(float(np.median(finer.begin)))
        cells = Cells(*map(np.concatenate, zip(cells.only(~is_cut), finer)))
        values = np.vstack([values[~is_cut], _quadrature(forcing, stretches, finer, GAUSS)])
        hidden = np.vstack([hidden[~is_cut], _most_hidden(forcing, stretches, finer)])
    order = np.argsort(cells.begin)
    totals = np.vstack([np.zeros((1, values.shape[1])), np.cumsum(values[order], axis=0)])
    return np.append(cells.begin[order], cells.end.max()), totals, areas


def _most_hidden(forcing: Forcing, stretches: Stretches, cells: Cells) -> Floats:
    """(cells, terms): the area between each term's bounds, leaving out any switch at a cell's very end."""
    inside = Cells(cells.interval, cells.begin + 2 * stretches.rounding, cells.end - 2 * stretches.rounding)
    low, high = stretches.bounds(forcing.term_bounds, inside)
    return np.nan_to_num((high - low) * (cells.end - cells.begin)[:, None], posinf=np.inf)


def _quadrature(forcing: Forcing, stretches: Stretches, cells: Cells, scheme: Scheme) -> Floats:
    """(cells, terms)."""
    widths = (cells.end - cells.begin)[:, None]
    times = np.minimum(cells.begin[:, None] + widths * scheme.nodes, cells.end[:, None] - 2 * stretches.rounding)
    values = forcing.term_values(stretches.points(cells.interval.repeat(3), times.ravel()), stretches.theta)
    values[~np.isfinite(values)] = 0.0
    return np.tensordot(values.reshape(len(widths), 3, -1), scheme.weights, (1, 0)) * widths
