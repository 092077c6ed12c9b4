"""Gaussian elimination on the collocation equations of an interval, with the sparsity of df/dx.

The matrix has a block of d by d, for the d stages, wherever one state's rate depends on another. States are eliminated
in an order that makes few new blocks, so a cascade or a tube costs in proportion to its length. The order is fixed,
as it is in the stiff integrators of atmospheric chemistry: a state's own block is a sound pivot unless some mode
grows several-fold within the interval, and such intervals are cut anyway.

d is 3, or 1 for a discrete model. Factors are arrays (K, blocks, d d), for K intervals.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.compiling import helper, in_place

Block = tuple[float, ...]  # 3 by 3, row by row


class Pattern(NamedTuple):
    """Where the blocks are. They are stored row by row, and within a row in the order of elimination."""

    entries: Ints  # (E, 3): the row, column and block of each entry of df/dx, in the order of the tape
    rows: Ints  # (n, 3): for each state, its row's first block, its own block, and the end of its row
    order: Ints  # (n,) the states, as they are eliminated
    columns: Ints  # (blocks,) the state that each multiplies
    sweep: Ints  # (blocks, 3): the target, source and block of each update in a forward and back substitution


def pattern_of(depends: Mask) -> Pattern:
    """For a df/dx that is zero except where `depends` (n, n)."""
    return _pattern(len(depends), np.packbits(depends).tobytes())


@lru_cache(maxsize=32)
def _pattern(n: int, packed: bytes) -> Pattern:
    depends = np.unpackbits(np.frombuffer(packed, dtype=np.uint8), count=n * n).reshape(n, n).astype(bool)
    order, filled = _order_and_fill(depends)
    row, column = (order[places] for places in np.nonzero(filled[np.ix_(order, order)]))
    block = np.zeros((n, n), dtype=np.int64)
    block[row, column] = np.arange(len(row))
    rows = np.empty((n, 3), dtype=np.int64)
    rows[order, 2] = np.cumsum(filled.sum(axis=1)[order])
    rows[:, 0] = rows[:, 2] - filled.sum(axis=1)
    rows[:, 1] = block.diagonal()
    updates = np.column_stack([row, column, np.arange(len(row))])
    is_lower = updates[:, 2] < rows[row, 1]
    sweep = np.vstack([updates[is_lower], updates[~is_lower][::-1]])
    entries = np.column_stack([*np.nonzero(depends), block[depends]])
    # Unsigned indices spare the kernels a test for counting from the end.
    return Pattern(*(np.ascontiguousarray(x, dtype=np.uint32) for x in (entries, rows, order, column, sweep)))


def _order_and_fill(depends: Mask) -> tuple[Ints, Mask]:
    """Markowitz's rule: next goes the state whose elimination touches the fewest blocks."""
    n = len(depends)
    filled = depends | np.eye(n, dtype=bool)
    remaining = filled.copy()
    order = np.empty(n, dtype=np.int64)
    for k in range(n):
        touched = (np.count_nonzero(remaining, axis=0) - 1) * (np.count_nonzero(remaining, axis=1) - 1)
        order[k] = state = np.where(remaining.diagonal(), touched, n * n).argmin()
        made = np.ix_(remaining[:, state], remaining[state])
        filled[made] = remaining[made] = True
        remaining[state] = remaining[:, state] = False
    return order, filled


@helper
def _load(LU: Floats, k: int, e: int) -> Block:
    if LU.shape[2] == 1:
        return LU[k, e, 0], 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0
    m = LU[k, e]
    return m[0], m[1], m[2], m[3], m[4], m[5], m[6], m[7], m[8]


@helper
def _store(x: Block, LU: Floats, k: int, e: int) -> None:
    m = LU[k, e]
    m[0] = x[0]
    if len(m) > 1:
        m[1], m[2], m[3], m[4], m[5], m[6], m[7], m[8] = x[1:]


@helper
def _less(x: Block, y: Block) -> Block:
    a, b, c, d, e, f, g, h, i = x
    return a - y[0], b - y[1], c - y[2], d - y[3], e - y[4], f - y[5], g - y[6], h - y[7], i - y[8]


@helper
def _times(x: Block, y: Block) -> Block:
    a, b, c, d, e, f, g, h, i = x
    r, s, t, u, v, w, x0, y0, z0 = y
    return (
        a * r + b * u + c * x0, a * s + b * v + c * y0, a * t + b * w + c * z0,
        d * r + e * u + f * x0, d * s + e * v + f * y0, d * t + e * w + f * z0,
        g * r + h * u + i * x0, g * s + h * v + i * y0, g * t + h * w + i * z0,
    )  # fmt: skip


@helper
def _inverse(x: Block) -> Block:
    """By cofactors."""
    a, b, c, d, e, f, g, h, i = x
    first, second, third = e * i - f * h, f * g - d * i, d * h - e * g
    s = 1 / (a * first + b * second + c * third)
    return (
        s * first, s * (c * h - b * i), s * (b * f - c * e),
        s * second, s * (a * i - c * g), s * (c * d - a * f),
        s * third, s * (b * g - a * h), s * (a * e - b * d),
    )  # fmt: skip


@helper
def eliminate(pattern: Pattern, LU: Floats, place: Ints) -> None:
    """Turn the matrices into their factors L and U, in place. U's own blocks are left inverted. `place` is (n,)."""
    _, rows, order, columns, _ = pattern
    for k in range(LU.shape[0]):
        for state in order:
            first, own, end = rows[state, 0], rows[state, 1], rows[state, 2]
            for e in range(first, end):
                place[columns[e]] = e
            for e in range(first, own):
                pivot = rows[columns[e], 1]
                multiplier = _times(_load(LU, k, e), _load(LU, k, pivot))
                _store(multiplier, LU, k, e)
                for upper in range(pivot + 1, rows[columns[e], 2]):
                    target = place[columns[upper]]
                    _store(_less(_load(LU, k, target), _times(multiplier, _load(LU, k, upper))), LU, k, target)
            _store(_inverse(_load(LU, k, own)), LU, k, own)


@in_place
def solve(sweep: Ints, LU: Floats, x: Floats, transposed: bool) -> None:
    """Multiply the C columns of x (K, d, n, C) by each interval's inverse, or by its transpose, in place."""
    count = sweep.shape[0]
    for k in range(x.shape[0]):
        for step in range(count):
            at = count - 1 - step if transposed else step
            to, source = sweep[at, 0], sweep[at, 1]
            a, b, c, d, e, f, g, h, i = _load(LU, k, sweep[at, 2])
            if transposed:
                to, source, b, c, f, d, g, h = source, to, d, g, h, b, c, f
            if x.shape[1] == 1:
                for col in range(x.shape[3]):
                    u = a * x[k, 0, source, col]
                    x[k, 0, to, col] = u if to == source else x[k, 0, to, col] - u
            elif to == source:
                for col in range(x.shape[3]):
                    u, v, w = x[k, 0, to, col], x[k, 1, to, col], x[k, 2, to, col]
                    x[k, 0, to, col] = a * u + b * v + c * w
                    x[k, 1, to, col] = d * u + e * v + f * w
                    x[k, 2, to, col] = g * u + h * v + i * w
            else:
                for col in range(x.shape[3]):
                    u, v, w = x[k, 0, source, col], x[k, 1, source, col], x[k, 2, source, col]
                    x[k, 0, to, col] -= a * u + b * v + c * w
                    x[k, 1, to, col] -= d * u + e * v + f * w
                    x[k, 2, to, col] -= g * u + h * v + i * w
