"""One step of Newton's method on a block of algebraic equations g(z) = 0, for a tape to repeat until it is done.

Every point starts from the guesses, so a root depends on that point alone. These attempts are made in turn:

1. Damped steps within the bounds, which tend to the root nearest the guesses. A step is cut back until Deuflhard's
   test passes: the next correction, by the old Jacobian, must be the smaller.
2. Short steps that turn about wherever the Jacobian's determinant changes sign (Branin's method), first one way and
   then the other. They pass the folds at which damped steps stop, as between a reactor's cold and ignited states.
3. Whole steps within the bounds.
4. If that ends against a bound, steps beyond it. An estimated concentration may dip below zero, and what is in
   equilibrium with it must be able to follow. Those who report a root check it against its bounds.

A variable that would cross a bound goes most of the way to it instead, so it can fall through many decades.
"""

from typing import NamedTuple

import numpy as np

from amle.arrays import Floats
from amle.compiling import also_in_kernels, inlined, kernel

DAMPED, ONE_WAY, OTHER_WAY, WHOLE, UNBOUNDED, FINISHED = range(6)
MOST_STEPS = (150, 100, 100, 100, 12)  # in each attempt
TOLERANCE = 1e-13  # of a residual, over the terms that cancel in it; one more step is then taken
NEGLIGIBLE = 1e-24  # of a variable's guess: what stands in for its size when its root is zero
SHORT_OF_BOUND = 0.03  # the share of its distance from a bound that a variable keeps
LEAST_DAMPING = 1e-14  # in every attempt, a step is cut back while it ends where g is undefined
SHORT_STEP = 0.1  # of a variable's size and its guess together
NUDGE = 0.05  # of the guess: later attempts start beside it, in case the Jacobian is singular just there


class Rows(NamedTuple):
    """Where a block of s equations keeps its numbers among a tape's registers. Matrices go row by row."""

    root: int  # s; NaN at the end, if there is none
    start: int  # s
    attempt: int
    steps: int  # taken in this attempt
    residual: int  # s
    terms: int  # s: the size of what cancels in each residual
    jacobian: int  # s * s
    inverse: int  # s * s, of the Jacobian at `previous`
    previous: int  # s: the last point that was accepted
    correction: int  # s: Newton's, from there
    damping: int
    end: int


@also_in_kernels
def rows_of(first: int, s: int) -> Rows:
    residual = first + 2 * s + 2
    inverse = residual + 2 * s + s * s
    previous = inverse + s * s
    damping = previous + 2 * s
    return Rows(
        first, first + s, residual - 2, residual - 1, residual, residual + s, residual + 2 * s, inverse, previous,
        previous + s, damping, damping + 1,
    )  # fmt: skip


@inlined
def _is_defined(own: Floats, rows: Rows) -> bool:
    total = 0.0
    for k in range(rows.residual, rows.inverse):
        total += own[k]
    return bool(np.isfinite(total))


@inlined
def _is_progress(own: Floats, rows: Rows, typical: Floats) -> bool:
    s = len(typical)
    before = after = 0.0
    for a in range(s):
        correction = 0.0
        for b in range(s):
            correction += own[rows.inverse + a * s + b] * own[rows.residual + b]
        size = abs(own[rows.root + a]) + abs(own[rows.previous + a]) + np.sqrt(NEGLIGIBLE) * typical[a]
        before += (own[rows.correction + a] / size) ** 2
        after += (correction / size) ** 2
    return after < before


@inlined
def _shorten(own: Floats, rows: Rows, typical: Floats, is_forward: bool) -> None:
    """Make the correction a short step along itself, or else against itself."""
    length = 0.0
    for a in range(len(typical)):
        length = max(length, abs(own[rows.correction + a]) / (SHORT_STEP * (abs(own[rows.root + a]) + typical[a])))
    divisor = max(length, 1.0) if is_forward else -length
    for a in range(len(typical)):
        own[rows.correction + a] /= divisor


@inlined
def _correct(own: Floats, rows: Rows, typical: Floats, table: Floats, is_better: bool) -> tuple[bool, bool]:
    """Accept a point that is better or is a root, and find its correction. Says if it did, and if it is a root.

    The Jacobian is inverted by Gauss and Jordan's method in `table` (s, 2 s), with each row scaled by its terms.
    """
    s = len(typical)
    is_root = True
    for a in range(s):
        terms = own[rows.terms + a]
        for b in range(s):
            terms += abs(own[rows.jacobian + a * s + b]) * (abs(own[rows.root + b]) + NEGLIGIBLE * typical[b])
        is_root &= abs(own[rows.residual + a]) <= TOLERANCE * terms
        for b in range(s):
            table[a, b] = own[rows.jacobian + a * s + b] / terms
            table[a, s + b] = (a == b) / terms
    if not (is_better or is_root):
        return False, False
    sign = 1.0  # of the determinant
    for p in range(s):
        best = p
        for a in range(p + 1, s):
            if abs(table[a, p]) > abs(table[best, p]):
                best = a
        factor = 1 / table[best, p]
        sign *= np.sign(factor) if best == p else -np.sign(factor)
        for b in range(p, 2 * s):
            entry = table[best, b] * factor
            table[best, b] = table[p, b]
            table[p, b] = entry
        for a in range(s):
            factor = table[a, p]
            if a != p and factor != 0:
                for b in range(p, 2 * s):
                    table[a, b] -= factor * table[p, b]
    for a in range(s):
        for b in range(s):
            if not np.isfinite(table[a, s + b]):
                return False, False
    for a in range(s):
        correction = 0.0
        for b in range(s):
            own[rows.inverse + a * s + b] = table[a, s + b]
            correction -= table[a, s + b] * own[rows.residual + b]
        own[rows.correction + a] = correction
        own[rows.previous + a] = own[rows.root + a]
    if not is_root and ONE_WAY <= own[rows.attempt] <= OTHER_WAY:
        _shorten(own, rows, typical, (sign > 0) == (own[rows.attempt] == ONE_WAY))
    return True, is_root


@inlined
def _move(own: Floats, rows: Rows, lower: Floats, upper: Floats, typical: Floats) -> bool:
    """Take the damped step. Says whether any variable moved."""
    moved = False
    for a in range(len(typical)):
        old = own[rows.previous + a]
        new = old + own[rows.damping] * own[rows.correction + a]
        if own[rows.attempt] != UNBOUNDED and not lower[a] <= new <= upper[a]:
            bound = lower[a] if new < lower[a] else upper[a]
            new = bound + SHORT_OF_BOUND ** own[rows.damping] * (old - bound)
        own[rows.root + a] = new
        moved |= abs(new - old) > TOLERANCE * (abs(old) + NEGLIGIBLE * typical[a])
    return moved


@inlined
def _next_attempt(own: Floats, rows: Rows, lower: Floats, upper: Floats, typical: Floats, is_stuck: bool) -> None:
    attempt = own[rows.attempt]
    own[rows.steps] = 0
    if attempt < WHOLE:
        own[rows.attempt] = attempt + 1
        for a in range(len(typical)):
            start = own[rows.start + a]
            nudge = min(NUDGE * typical[a], NUDGE * (upper[a] - lower[a])) * (a + 1) / len(typical)
            own[rows.root + a] = start + nudge if start + nudge < upper[a] else start - nudge
    elif attempt == WHOLE and is_stuck:
        own[rows.attempt] = UNBOUNDED
    else:
        own[rows.attempt] = FINISHED
        for a in range(len(typical)):
            own[rows.root + a] = np.nan


@kernel
def newton_step(work: Floats, count: int, first: np.int64, limits: Floats) -> bool:
    """Step each of `count` points, whose registers are the columns of `work`. True once all have finished.

    `limits` begins with s, and then has the s lower bounds, the upper bounds and the variables' typical sizes.
    """
    s = int(limits[0])
    lower, upper, typical = limits[1 : 1 + s], limits[1 + s : 1 + 2 * s], limits[1 + 2 * s : 1 + 3 * s]
    rows = rows_of(int(first), s)
    table = np.empty((s, 2 * s))
    all_finished = True
    for i in range(count):
        own = work[:, i]
        attempt = int(own[rows.attempt])
        if attempt == FINISHED:
            continue
        is_first = own[rows.steps] == 0
        own[rows.steps] += 1
        accepted = _is_defined(own, rows)
        is_root = False
        if accepted:
            is_better = attempt != DAMPED or is_first or _is_progress(own, rows, typical)
            accepted, is_root = _correct(own, rows, typical, table, is_better)
        own[rows.damping] = 1.0 if accepted else own[rows.damping] / 3
        can_go_on = accepted or (not is_first and own[rows.damping] >= LEAST_DAMPING)
        is_stuck = can_go_on and not _move(own, rows, lower, upper, typical)
        if is_root:
            own[rows.attempt] = FINISHED
        elif is_stuck or not can_go_on or own[rows.steps] >= MOST_STEPS[attempt]:
            _next_attempt(own, rows, lower, upper, typical, is_stuck)
        all_finished &= own[rows.attempt] == FINISHED
    return all_finished
