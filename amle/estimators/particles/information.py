"""The score and the observed information at one point, with their Monte Carlo errors, from several filters.

With S the score of the complete data along a smoothed path, Fisher's and Louis's identities give

    gradient = E[S]        information = F + D - Var[S]

where F + D is minus the expected Hessian, and F = E[A' A] its Gauss-Newton part. The difference can be a few
hundredths of F, so three things keep its noise down:

- Var[S] sums the covariances of blocks of time only over the lags at which they can be told from noise.
- D is differenced from A' (r - A0 d), with d the M-step's own step. That takes out the term that a curved
  ridge adds away from the maximum, and changes nothing at the maximum.
- Filters count by a power of their likelihood, so one that lost the track spoils nothing.
"""

from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Mask
from amle.estimators.particles.expectation import Expectation, Swarm, Term
from amle.estimators.particles.steps import CHUNK, placed, rows_of
from amle.estimators.uncertainty import SINGULAR, on_bounds

BLOCKS = 48  # of time, in each experiment
LAGS = (1, 2, 3, 5, 8, 12, 18, 28, BLOCKS)
DISCERNIBLE = 2.5  # Monte Carlo sds by which a longer window must differ from a shorter one to be taken
NUDGE = 1e-4  # in the complete data's standard errors, and at most this share of a value
FOR_CURVATURE = 12  # one path in this many is used for D, which is small and dear
RESOLVED = 3.0  # Monte Carlo sds that a curvature must reach to count as seen
LEAST_CURVATURE = 1e-3  # of the complete data's: what no affordable number of paths could resolve


class Draw(NamedTuple):
    """What is kept of one filter of each experiment and its paths. There are p free values."""

    loglik: float
    complete: Floats  # (p, p) F
    bend: Floats  # (p, p) D
    blocks: Floats  # (experiments, BLOCKS, p) the mean score of each block of time
    lagged: Floats  # (LAGS, p, p) the variance of the score, over blocks up to each lag apart
    states: list[tuple[Floats, Floats, Floats]]  # mean, variance, and covariance with the score (nodes, n, p)
    initial: list[Floats]  # (n, n) the covariance of the first state
    weights: list[Floats]  # E[lam] of each measurement
    filters: Expectation  # without its terms and paths


class Survey(NamedTuple):
    """In the free values. Along each of the r columns of `axes`, the complete data's information is 1."""

    loglik: float
    gradient: Floats
    information: Floats  # with each curvature raised to what could have been seen
    complete: Floats
    axes: Floats  # (p, r)
    curvatures: Floats  # (r,) as measured
    curvature_errors: Floats
    slope_errors: Floats

    @property
    def floor(self) -> Floats:
        return np.maximum(RESOLVED * self.curvature_errors, LEAST_CURVATURE)

    @property
    def resolved(self) -> Mask:
        return self.curvatures > self.floor

    @property
    def raised(self) -> Floats:
        return np.maximum(np.abs(self.curvatures), self.floor)


def whitening(information: Floats, moving: Mask) -> Floats:
    """Columns (p, r) along which `information` is the identity, among the values that are `moving`."""
    live = np.flatnonzero(moving & (information.diagonal() > 0))
    size = np.sqrt(information.diagonal()[live])
    curvatures, axes = np.linalg.eigh(information[live[:, None], live] / size / size[:, None])
    seen = curvatures > SINGULAR
    root = np.zeros((len(information), seen.sum()))
    root[live] = axes[:, seen] / size[:, None] / np.sqrt(curvatures[seen])
    return root


def _windows(blocks: Floats) -> Floats:
    """From scores (., BLOCKS, p), the sums of products over the blocks within each lag: (., LAGS, p, p)."""
    index = np.arange(BLOCKS)
    near = 1.0 * (np.abs(index - index[:, None]) <= np.array(LAGS)[:, None, None])
    return blocks.transpose(0, 2, 1)[:, None] @ (near @ blocks[:, None])


def _path_scores(swarm: Swarm, values: Floats, terms: list[Term]) -> tuple[Floats, Floats]:
    """The scores (experiments, paths, BLOCKS, p), and F."""
    problem, P, runs = swarm.problem, swarm.n_paths, placed(swarm.problem, values)
    scores = np.zeros((len(runs), BLOCKS, P, len(problem.free)))
    complete = np.diag(problem.prior_precision[problem.free])
    for term in terms:
        settings, slopes = runs[term.run][0], runs[term.run][1][term.density.columns]
        block, stride = term.nodes * BLOCKS // len(swarm.tracks[term.run].times), max(CHUNK // P, 1)
        for start in range(0, len(block), stride):
            rows = rows_of(term, settings, slice(start * P, (start + stride) * P))
            own = np.einsum("iqc,iq->ic", rows[..., :-1], rows[..., -1]).reshape(-1, P * len(slopes))
            member = 1.0 * (np.arange(BLOCKS)[:, None] == block[start : start + stride])
            scores[term.run] += (member @ own).reshape(BLOCKS, P, -1) @ slopes
            rows = rows.reshape(-1, rows.shape[2])
            complete += slopes.T @ (rows.T @ rows)[:-1, :-1] @ slopes / P
    return scores.transpose(0, 2, 1, 3), complete


def _bend(swarm: Swarm, values: Floats, terms: list[Term], complete: Floats, gradient: Floats) -> Floats:
    """D, from `terms` whose mean score with the priors' is `gradient`."""
    problem, free = swarm.problem, swarm.problem.free
    root = whitening(complete, ~on_bounds(problem, values, free))
    step, runs = root @ (gradient @ root), placed(problem, values)
    first = [rows_of(term, runs[term.run][0]) for term in terms]
    slopes = [runs[term.run][1][term.density.columns] for term in terms]
    left = [rows[..., -1] - rows[..., :-1] @ (own @ step) for rows, own in zip(first, slopes)]

    def pull(point: Floats, direction: Floats) -> Floats:
        """A' (r - A0 d), plus what F accounts for of its change since `values`."""
        total, there = np.zeros(len(free)), placed(problem, point)
        for term, before, own, rest in zip(terms, first, slopes, left):
            rows = before if point is values else rows_of(term, there[term.run][0])
            residuals = rest + (rows[..., -1] - before[..., -1]) + before[..., :-1] @ (own @ direction)
            sums = (residuals * term.weights[:, None]).ravel() @ rows.reshape(-1, rows.shape[2])
            total += sums[:-1] @ there[term.run][1][term.density.columns]
        return total

    here, changes = pull(values, np.zeros(len(free))), np.zeros((root.shape[1], root.shape[1]))
    size = np.where(values[free] != 0, np.abs(values[free]), np.inf)
    for k, axis in enumerate(root.T):
        # Near zero, a parameter's own size says nothing of the scale on which the model bends.
        length, point = NUDGE / np.clip(np.max(np.abs(axis) / size), 1.0, 1 / NUDGE), values.copy()
        point[free] += length * axis
        changes[k] = (here - pull(point, length * axis)) @ root / length
    back = complete @ root
    return back @ (changes + changes.T) @ back.T / 2


def draw(swarm: Swarm, values: Floats) -> Draw | Expectation:
    """One more filter of each experiment; or, if one of them lost every particle, what there is of that."""
    problem, found = swarm.problem, swarm.expect(values, "backward")
    if not np.isfinite(found.loglik):
        return found
    scores, complete = _path_scores(swarm, values, found.terms)
    P, few = swarm.n_paths, swarm.n_paths // FOR_CURVATURE
    blocks, terms, states, initial, weights = scores.mean(axis=1), [], [], [], []
    apart = scores - blocks[:, None]
    for track, paths, moments, own in zip(swarm.tracks, found.paths, found.moments, apart):
        settings, centred = problem.settings(values, track.index), paths - moments[0][:, None]
        terms += swarm.terms_of(track, settings, paths[:, :few])
        states.append((*moments, centred.transpose(0, 2, 1) @ own.sum(axis=1) / P))
        initial.append(centred[0].T @ centred[0] / P)
        weights.append(swarm.precisions(track, settings, paths).mean(axis=1))
    gradient = scores[:, :few].sum(axis=(0, 2)).mean(axis=0) + problem.log_prior(values)[1][problem.free]
    finite = np.isfinite(complete).all()
    bend = _bend(swarm, values, terms, complete, gradient) if finite else complete
    lagged = np.sum([_windows(own).mean(axis=0) for own in apart], axis=0)
    filters = found._replace(terms=[], paths=[])
    return Draw(found.loglik, complete, bend, blocks, lagged, states, initial, weights, filters)


def shares_of(draws: list[Draw]) -> Floats:
    """Weights by likelihood, tempered until the filters count as three quarters of their number."""
    logs, power = np.array([one.loglik for one in draws]), 1.0
    while True:
        shares = np.exp(power * (logs - logs.max()))
        shares /= shares.sum()
        if 1 / (shares @ shares) >= 0.75 * len(draws):
            return shares
        power /= 2


def _mean(shares: Floats, samples: Floats) -> tuple[Floats, Floats]:
    """A weighted mean along the first axis, and its standard error."""
    mean = np.tensordot(shares, samples, 1)
    return mean, np.sqrt(np.tensordot(shares**2, (samples - mean) ** 2, 1) / (1 - shares @ shares))


def survey(swarm: Swarm, values: Floats, draws: list[Draw]) -> Survey:
    problem, shares, free = swarm.problem, shares_of(draws), swarm.problem.free
    blocks, logs = np.array([one.blocks for one in draws]), np.array([one.loglik for one in draws])
    gradients = blocks.sum(axis=(1, 2)) + problem.log_prior(values)[1][free]
    gradient, complete = shares @ gradients, _mean(shares, np.array([one.complete for one in draws]))[0]
    between = (blocks - _mean(shares, blocks)[0]) / np.sqrt(1 - shares @ shares)
    samples = np.array([one.complete + one.bend - one.lagged for one in draws])
    samples -= sum(_windows(between[:, k]) for k in range(len(problem.runs)))
    pressed = np.where(gradient < 0, values[free] <= problem.lower[free], values[free] >= problem.upper[free])
    root = whitening(complete, ~pressed)
    chosen = samples[:, _lag(shares, root.T @ samples @ root)]
    information = _mean(shares, chosen)[0]
    curvatures, turn = np.linalg.eigh(root.T @ information @ root)
    axes = root @ turn
    errors = _mean(shares, np.einsum("ar,sab,br->sr", axes, chosen, axes))[1]
    loglik = float(logs.max() + np.log(np.mean(np.exp(logs - logs.max()))))
    found = Survey(
        loglik, gradient, information, complete, axes, curvatures, errors, _mean(shares, gradients @ axes)[1]
    )
    back = complete @ axes
    raised = back * found.raised @ back.T
    # A value on its bound keeps only its own curvature, which is what its one-sided interval needs.
    raised[pressed] = raised[:, pressed] = 0.0
    own = np.maximum(information.diagonal(), LEAST_CURVATURE * complete.diagonal())
    own -= np.sum((information @ axes) ** 2 / found.raised, axis=1)
    raised += np.diag(pressed * np.maximum(own, LEAST_CURVATURE**2 * complete.diagonal()))
    return found._replace(information=raised)


def _lag(shares: Floats, samples: Floats) -> int:
    """The shortest window that no longer one contradicts, and one more for what the noise may hide."""
    axes = np.linalg.eigh(_mean(shares, samples[:, len(LAGS) // 2])[0])[1]
    curvatures = np.einsum("ar,slab,br->slr", axes, samples, axes)
    for k in range(len(LAGS) - 2):
        change, error = _mean(shares, curvatures[:, k + 1 :] - curvatures[:, k, None])
        if np.all(np.abs(change) <= DISCERNIBLE * error):
            return k + 1
    return len(LAGS) - 1
