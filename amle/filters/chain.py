"""A linear Gaussian chain, on whose filter and smoother every Gaussian method here rests.

    x[0] ~ N(m0, P0),    x[k+1] = A[k] x[k] + b[k] + N(0, W[k]),    e[i] + H[i] x[k] ~ N(0, R[i])

Measurements are scalars; those of node k are first[k] <= i < first[k+1]. The smoother is de Jong's: it
carries r and N, the gradient and negative Hessian of the later measurements' log density in the predicted
state. It inverts no matrix, so zero is an ordinary value for P0, W and R.

A flat prior on part of x[0] is an unknown shift of m0. The response to each unit shift is carried as a
further column beside the data, and the shifts are integrated out exactly. Whatever P0 is, the sum of a flat
shift and N(0, P0) is flat, so a positive P0 there only keeps the filter regular.

Integrating adds `log_volume`, half the log determinant of the shifts' posterior covariance, to the likelihood that the
data would have if the shifts were known. Variances need that term, as they do in restricted maximum likelihood.
Parameters must not feel it, or they would move so as to make the initial state uncertain.

`Chain` has all that follows from the innovations. `kalman_chain` and `undisturbed_chain` are two ways to find those.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.filters.batched import mixed

LOG_2PI = float(np.log(2 * np.pi))
# A shift is undetermined if the data see less than this share of it beyond what earlier shifts explain,
# or if they leave it this many times less certain than its P0 would.
RANK_TOLERANCE = 1e-7
VAGUE = 1e9
# An exact measurement can pin a shift, whose volume is then zero. This share of its P0 is left to it.
LEAST_VOLUME = 1e-6
UNKNOWN = 1e5  # a prediction whose variance the shifts inflate this much is no prediction

_DATA_ALONE = np.ones((1, 1))


def _orthonormalise(columns: Floats, floor: Floats) -> tuple[Floats, Mask, float]:
    """T that makes `columns @ T` orthonormal, which columns count, and half the log det of their Gram matrix.

    The column of T for one that does not count is a direction that the data cannot see.
    """
    count = columns.shape[1]
    # Modified Gram-Schmidt. Each row is a column of the result, followed by the column of T that makes it.
    rows = np.concatenate([columns.T, np.eye(count)], axis=1)
    basis = rows[:, : len(columns)]
    least = np.maximum(RANK_TOLERANCE * np.sqrt(np.einsum("ic,ic->c", columns, columns)), floor)
    kept = np.zeros(count, dtype=bool)
    half_log_det = 0.0
    for c in range(count):
        left = np.sqrt(basis[c] @ basis[c])
        if left > least[c]:
            kept[c] = True
            half_log_det += np.log(left)
            rows[c] /= left
            if c + 1 < count:
                rows[c + 1 :] -= (basis[c + 1 :] @ basis[c])[:, None] * rows[c]
    return rows[:, len(columns) :].T, kept, half_log_det


class Measured(NamedTuple):
    """The measurements of a chain, and its initial states that have a flat prior."""

    first: Ints  # (K + 2,)
    node: Ints  # (M,) the same the other way round: each measurement's node
    H: Floats
    e: Floats
    R: Floats
    flat: Ints
    scale: Floats  # (n,) a typical size of each state's uncertainty, against which a flat one is judged undetermined


class Smoothed(NamedTuple):
    """Smoothed states x, with r, and u = (smoothed measurement error) / R. Columns are on the last axis."""

    x: Floats
    r: Floats
    u: Floats


class Moments(NamedTuple):
    """The log-likelihood's gradient in the parts of the chain, less the data's share in P0, H and the steps.

    That in the steps is either dense, in A and W (K, n, n); or it is `r x'` in A, for r and x (K, n, .).
    """

    P0: Floats  # (n, n)
    H: Floats  # (M, n)
    R: Floats  # (M,)
    steps: "DenseGradient | LowRankGradient"


class DenseGradient(NamedTuple):
    A: Floats
    W: Floats


class LowRankGradient(NamedTuple):
    r: Floats
    x: Floats


class Chain(ABC):
    """It is filtered on construction. F (M,) has the innovations' variances, and V (M, 1 + flat) the columns'."""

    def __init__(self, measured: Measured, m0: Floats, b: Floats, P0: Floats, F: Floats) -> None:
        self.first, self.node, self.H, e, self.R, self.flat, scale = measured
        self.F = F
        flat = self.flat
        starts = m0[:, None]
        if len(flat):
            starts = np.zeros((len(m0), 1 + len(flat)))
            starts[:, 0] = m0
            starts[flat, np.arange(1, 1 + len(flat))] = 1.0
        self._carried, self.V = self._filter(starts, b[:, :, None], e[:, None])
        self._is_regular = bool(F.all())
        self._whitener = 1 / np.sqrt(F if self._is_regular else np.where(F == 0, np.inf, F))[:, None]
        white = self.V * self._whitener
        self._white_shifts = white[:, 1:]
        # The columns of `mix` make the best-fitting data column, and independent unit errors of the shifts.
        self.mix = _DATA_ALONE
        self.white = white[:, 0]
        self.unseen = _DATA_ALONE[:0, :0]
        self._seen = self._white_shifts
        self._half_log_det = 0.0
        self._P0 = P0
        if len(flat):
            self._fit_shifts(1 / (VAGUE * scale[flat]))

    def _fit_shifts(self, floor: Floats) -> None:
        T, kept, self._half_log_det = _orthonormalise(self._white_shifts, floor)
        seeing = T[:, kept]
        self.unseen = T[:, ~kept]
        self._seen = self._white_shifts @ seeing
        self.mix = np.zeros((1 + len(T), 1 + seeing.shape[1]))
        self.mix[0, 0] = 1.0
        self.mix[1:, 1:] = seeing
        self.mix[1:, 0] = -seeing @ (self.white @ self._seen)
        self.white = self.white + self._white_shifts @ self.mix[1:, 0]

    @staticmethod
    def _offsets(m0: Floats, b: Floats, e: Floats) -> tuple[Floats, Floats]:
        """The arguments of `_filter`, as what is added at each node and as what each measurement has to explain."""
        added = np.zeros((len(b) + 1, *m0.shape))
        added[0] = m0
        added[1:, :, : b.shape[2]] = b
        unexplained = np.zeros((len(e), m0.shape[1]))
        np.negative(e, out=unexplained[:, : e.shape[1]])
        return added, unexplained

    # What each way of filtering supplies.

    @abstractmethod
    def _filter(self, m0: Floats, b: Floats, e: Floats, tilt: Floats | None = None) -> tuple[Floats, Floats]:
        """What the smoother needs (., ., C), and the innovations (M, C), of C columns that start from m0 (n, C).

        b (K, n, .) and e (M, .) apply to the first columns. `tilt` is (K+1, n, C).
        """

    @abstractmethod
    def _smoothed_from(self, carried: Floats, weighted: Floats, tilt: Floats | None = None) -> Smoothed:
        """From the results of `_filter`, with the innovations over their variances."""

    @abstractmethod
    def _moments(self, responses: Smoothed, sign: float) -> Moments:
        """With the shifts' `responses` added or, by their `sign`, taken away."""

    @abstractmethod
    def _own_slack(self) -> Floats:
        """The variance of each u, if there were no shifts."""

    @abstractmethod
    def covariance(self, nodes: slice | Ints = slice(None)) -> Floats:
        """The smoothed covariances at the given nodes."""

    @abstractmethod
    def variances(self) -> Floats:
        """Their diagonals, at every node: (K+1, n)."""

    @abstractmethod
    def predicted_outputs(self) -> Floats:
        """H P H' (M,), for the covariance P before any measurement at that node."""

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.white.sum() + self._carried[-1].sum()))

    # The likelihood.

    @cached_property
    def profile_loglik(self) -> float:
        """The log-likelihood with the shifts at their best values."""
        F = self.F
        if not self._is_regular:
            if np.any(self.V[F == 0] @ self.mix[:, 0] != 0):
                return -np.inf  # an exact measurement contradicts a state that is exactly known
            F = F[F != 0]
        return -0.5 * float(np.log(F).sum() + len(F) * LOG_2PI + self.white @ self.white)

    @property
    def loglik(self) -> float:
        """The log-likelihood with the shifts integrated out."""
        return self.profile_loglik + 0.5 * LOG_2PI * self._seen.shape[1] - self._half_log_det

    @cached_property
    def _flat_sd(self) -> Floats:
        return np.sqrt((1 - LEAST_VOLUME) * self._P0.diagonal()[self.flat])

    @cached_property
    def _pinning(self) -> tuple[Floats, Floats]:
        """The eigenvalues and axes of 1 - P0 I, for I the shifts' information. It takes P0 out again."""
        scaled = self._white_shifts * self._flat_sd
        product = scaled.T @ scaled
        if not np.isfinite(product).all():
            return np.full(len(product), np.nan), np.eye(len(product))
        shares, axes = np.linalg.eigh(np.eye(len(product)) - product)
        return np.maximum(shares, LEAST_VOLUME), axes

    @property
    def log_volume(self) -> float:
        """`loglik`, less what it would be with the flat initial states known to be at their best values."""
        return 0.5 * (LOG_2PI * self._seen.shape[1] + float(np.log(self._pinning[0]).sum())) - self._half_log_det

    @cached_property
    def pinning_mix(self) -> Floats:
        """Columns like those of `mix`. Their responses are what P0 adds to the moments, and known shifts remove."""
        shares, axes = self._pinning
        return np.vstack([np.zeros((1, len(shares))), self._flat_sd[:, None] * axes / np.sqrt(shares)])

    # Innovations.

    def standardised(self, errors: Floats) -> Floats:
        """`errors` (M,), over the innovations' sds; zero where a measurement was known already."""
        return errors * self._whitener[:, 0]

    def one_step_errors(self) -> tuple[Floats, Floats]:
        """The errors of predictions from earlier measurements alone, and their variances over F.

        Unlike `white`, these are independent: they are recursive residuals of the regression on the shifts. The
        variance is vast where a shift is still unknown.
        """
        X = self._seen
        information = np.cumsum(X[:, :, None] * X[:, None, :], axis=0) + 1e-11 * np.eye(X.shape[1])
        earlier = np.concatenate([1e-11 * np.eye(X.shape[1])[None], information[:-1]])
        leverage = np.linalg.solve(earlier, X[:, :, None])[:, :, 0]
        score = X * self.white[:, None]
        errors = self.white - (leverage * (np.cumsum(score, axis=0) - score)).sum(axis=1)
        return errors * np.sqrt(self.F), np.abs(1 + (leverage * X).sum(axis=1))

    def innovations(self) -> Floats:
        """`one_step_errors`, standardised; NaN where a shift is unknown."""
        errors, inflation = self.one_step_errors()
        return np.where((inflation < UNKNOWN) & (self.F > 0), errors / np.sqrt(inflation * self.F), np.nan)

    def whitened(self, m0: Floats, b: Floats, e: Floats) -> Floats:
        """Standardised innovations (M, C) of further columns, less what the shifts can explain."""
        white = self._filter(m0, b, e)[1] * self._whitener
        if not len(self.flat):
            return white
        left = white - self._seen @ (self._seen.T @ white)
        # Of a column that the shifts explain wholly, only rounding is left.
        left[:, np.einsum("ic,ic->c", left, left) < RANK_TOLERANCE**2 * np.einsum("ic,ic->c", white, white)] = 0.0
        return left

    # The smoother.

    def _smooth(self, mix: Floats) -> Smoothed:
        return self._smoothed_from(mixed(self._carried, mix), self.V @ mix * self._whitener**2)

    @cached_property
    def smoothed(self) -> Smoothed:
        """Given all the data."""
        if len(self.flat):
            x, r, u = self._smooth(self.mix[:, :1])
        else:
            x, r, u = self._smoothed_from(self._carried, self.V * self._whitener**2)
        return Smoothed(x[..., 0], r[..., 0], u[..., 0])

    @cached_property
    def shifts(self) -> Smoothed:
        """The responses to independent unit errors of the flat initial states."""
        if not len(self.flat):
            no_states = np.empty((len(self.first) - 1, self.H.shape[1], 0))
            return Smoothed(no_states, no_states, self._seen)
        return self._smooth(self.mix[:, 1:])

    @cached_property
    def pinned(self) -> Smoothed:
        """The responses to `pinning_mix`."""
        return self._smooth(self.pinning_mix)

    def responses(self, m0: Floats, b: Floats, e: Floats, tilt: Floats | None = None) -> Smoothed:
        """The smoother for columns of other offsets, with the density times exp(sum(tilt * x)) if that is given."""
        carried, V = self._filter(m0, b, e, tilt)
        own = self._smoothed_from(carried, V * self._whitener**2, tilt)
        if not len(self.flat):
            return own
        shift = self.mix[1:, 1:].T @ own.r[0, self.flat]
        return Smoothed(*(part + mixed(unit, shift) for part, unit in zip(own, self.shifts)))

    def respond(self, m0: Floats, b: Floats, e: Floats, tilt: Floats | None = None) -> Smoothed:
        """`responses`, for a single column."""
        x, r, u = self.responses(m0[:, None], b[:, :, None], e[:, None], None if tilt is None else tilt[:, :, None])
        return Smoothed(x[..., 0], r[..., 0], u[..., 0])

    @cached_property
    def slack(self) -> Floats:
        """The variance of each u. The smoothed output has a variance of R - R**2 * slack."""
        return self._own_slack() - (self.shifts.u**2).sum(axis=1)

    @cached_property
    def pinned_slack(self) -> Floats:
        """What `slack` would be if the flat initial states were known."""
        return self._own_slack() + (self.pinned.u**2).sum(axis=1) if len(self.flat) else self.slack

    def moments(self) -> Moments:
        """Of `loglik`."""
        return self._moments(self.shifts, 1.0)

    def pinned_moments(self) -> Moments:
        """Of `loglik` less `log_volume`."""
        return self._moments(self.pinned, -1.0) if len(self.flat) else self.moments()

    def undetermined(self, scale: Floats) -> Mask:
        """Which states (K+1, n) move with an initial state that the data cannot see."""
        directions = np.vstack([np.zeros((1, self.unseen.shape[1])), self.unseen])
        relative = np.abs(self._smooth(directions).x) / scale[:, None]
        return (relative > 1e-6 * relative[0].max(axis=0)).any(axis=2)
