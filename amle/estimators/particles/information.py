"""The score and the observed information at one point, with their Monte Carlo errors, from several `replicates`.

The information F + D - Var[S] can be a few hundredths of F, so two things keep its noise down:

- Var[S] sums the covariances of blocks of time only over the lags at which they can be told from noise.
- Replicates count by a power of their likelihood, so one whose filter lost the data spoils nothing.
"""

from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Mask
from amle.estimators.particles.maximisation import prior_gradient
from amle.estimators.particles.replicates import LAGS, Replicate, StateMoments, lagged_products, whitening
from amle.problem.problem import Problem

DISCERNIBLE = 2.5  # Monte Carlo sds by which a longer window must differ from a shorter one to be taken
RESOLVED = 3.0  # Monte Carlo sds that a curvature must reach to count as seen
LEAST_CURVATURE = 1e-3  # of the complete data's: what no affordable number of paths could resolve
EFFECTIVE_SHARE = 0.75  # of their number, that the weighted replicates must still count as


class Quadratic(NamedTuple):
    """The log posterior about one point, to second order in the free values.

    Along each of the r columns of `axes`, the complete data's information is 1. So a curvature is the share of that
    information which was observed.
    """

    loglik: float
    gradient: Floats
    information: Floats  # with each curvature `raised`
    complete: Floats
    axes: Floats  # (p, r)
    curvatures: Floats  # (r,) as measured
    curvature_errors: Floats
    slope_errors: Floats

    @property
    def floor(self) -> Floats:
        """The least curvature that could have been seen."""
        return np.maximum(RESOLVED * self.curvature_errors, LEAST_CURVATURE)

    @property
    def resolved(self) -> Mask:
        return self.curvatures > self.floor

    @property
    def raised(self) -> Floats:
        """Curvatures that are safe to divide by."""
        return np.maximum(np.abs(self.curvatures), self.floor)

    @property
    def estimate_noise(self) -> Floats:
        """Along each axis: the Monte Carlo error of the maximum's place, in standard errors."""
        return self.slope_errors / np.sqrt(self.raised)

    @property
    def stderr_noise(self) -> Floats:
        """Along each axis: the relative Monte Carlo error of the standard error."""
        return self.curvature_errors / self.raised / 2

    def along_axes(self, step: Floats) -> Floats:
        return step @ self.complete @ self.axes


def pooled_quadratic(problem: Problem, values: Floats, replicates: list[Replicate]) -> Quadratic:
    shares = shares_of(replicates)
    block_scores = np.array([one.block_scores for one in replicates])
    gradients = block_scores.sum(axis=(1, 2)) + prior_gradient(problem, values)
    gradient = shares @ gradients
    complete = _mean(shares, np.array([one.complete for one in replicates]))

    # Var[S] is the variance within each replicate, and that of their means about the whole mean.
    between = (block_scores - _mean(shares, block_scores)) / np.sqrt(1 - shares @ shares)
    by_lag = np.array([one.complete + one.second_order - one.score_variances for one in replicates])
    by_lag -= sum(lagged_products(between[:, k]) for k in range(len(problem.runs)))

    here = values[problem.free]
    pressed = np.where(gradient < 0, here <= problem.lower[problem.free], here >= problem.upper[problem.free])
    root = whitening(complete, ~pressed)
    informations = by_lag[:, _chosen_lag(shares, root.T @ by_lag @ root)]
    information = _mean(shares, informations)
    curvatures, rotation = np.linalg.eigh(root.T @ information @ root)
    axes = root @ rotation
    measured = Quadratic(
        loglik=log_mean_likelihood([one.loglik for one in replicates]),
        gradient=gradient,
        information=information,
        complete=complete,
        axes=axes,
        curvatures=curvatures,
        curvature_errors=_error(shares, np.einsum("ar,sab,br->sr", axes, informations, axes)),
        slope_errors=_error(shares, gradients @ axes),
    )
    return measured._replace(information=_raised_information(measured, pressed))


def pooled_states(replicates: list[Replicate], run: int) -> StateMoments:
    """One run's moments over all the replicates: the mean of those within each, plus those between them."""
    shares = shares_of(replicates)
    own = [one.states[run] for one in replicates]
    means = np.array([states.mean for states in own])
    mean = _mean(shares, means)
    apart = means - mean
    scores = np.array([one.block_scores[run].sum(axis=0) for one in replicates])
    scores_apart = scores - shares @ scores
    variances = np.array([states.variance for states in own]) + apart**2
    with_score = np.array([states.with_score for states in own]) + apart[..., None] * scores_apart[:, None, None]
    initial = _mean(shares, np.array([states.initial for states in own])) + apart[:, 0].T * shares @ apart[:, 0]
    return StateMoments(mean, _mean(shares, variances), _mean(shares, with_score), initial)


def log_mean_likelihood(logliks: list[float]) -> float:
    """A filter's likelihood is unbiased and its logarithm is not, so it is the likelihoods that are averaged."""
    return float(np.logaddexp.reduce(logliks) - np.log(len(logliks)))


def shares_of(replicates: list[Replicate]) -> Floats:
    """Weights by likelihood, tempered until the replicates count as EFFECTIVE_SHARE of their number."""
    logliks = np.array([one.loglik for one in replicates])
    power = 1.0
    while True:
        shares = np.exp(power * (logliks - logliks.max()))
        shares /= shares.sum()
        if 1 / (shares @ shares) >= EFFECTIVE_SHARE * len(replicates):
            return shares
        power /= 2


def _mean(shares: Floats, samples: Floats) -> Floats:
    """The weighted mean along the first axis."""
    return np.tensordot(shares, samples, 1)


def _error(shares: Floats, samples: Floats) -> Floats:
    """The standard error of that mean."""
    squares = (samples - _mean(shares, samples)) ** 2
    return np.sqrt(_mean(shares**2, squares) / (1 - shares @ shares))


def _chosen_lag(shares: Floats, by_lag: Floats) -> int:
    """The shortest window that no longer one contradicts, and one more for what the noise may hide."""
    _, axes = np.linalg.eigh(_mean(shares, by_lag[:, len(LAGS) // 2]))
    curvatures = np.einsum("ar,slab,br->slr", axes, by_lag, axes)
    for k in range(len(LAGS) - 2):
        changes = curvatures[:, k + 1 :] - curvatures[:, k, None]
        if np.all(np.abs(_mean(shares, changes)) <= DISCERNIBLE * _error(shares, changes)):
            return k + 1
    return len(LAGS) - 1


def _raised_information(measured: Quadratic, pressed: Mask) -> Floats:
    """The information with its `raised` curvatures.

    A value that is `pressed` on its bound keeps only the curvature that is left when the others adjust to it, which
    is what its one-sided interval needs.
    """
    unwhiten = measured.complete @ measured.axes
    information = unwhiten * measured.raised @ unwhiten.T
    information[pressed] = 0.0
    information[:, pressed] = 0.0
    complete = measured.complete.diagonal()
    left = np.maximum(measured.information.diagonal(), LEAST_CURVATURE * complete)
    left -= np.sum((measured.information @ measured.axes) ** 2 / measured.raised, axis=1)
    left = np.maximum(left, LEAST_CURVATURE**2 * complete)
    return information + np.diag(np.where(pressed, left, 0.0))
