"""What one filter of each experiment, with its backward paths, says of the score and the information.

With S the score of the complete data along a smoothed path, Fisher's and Louis's identities give

    gradient = E[S]        information = F + D - Var[S]

where F + D is minus the expected Hessian, and F = E[A' A] its Gauss-Newton part. A replicate measures each of these.
D is differenced from A' (r - A0 d), with d the M-step's own step. That takes out the term that a curved ridge adds
away from the maximum, and changes nothing at the maximum. S is kept in blocks of time, so that `information` can
leave out the covariances of distant blocks, which are mere noise.
"""

from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Mask
from amle.estimators.particles.expectation import Expectation, Term, from_paths, terms_of
from amle.estimators.particles.maximisation import CHUNK, prior_gradient, rows_of, slopes_of, tape_parameters
from amle.estimators.particles.sampler import Sampler
from amle.estimators.uncertainty import SINGULAR, on_bounds

BLOCKS = 48  # of time, in each experiment
LAGS = (1, 2, 3, 5, 8, 12, 18, 28, BLOCKS)  # in blocks, each about half as long again as the last
NUDGE = 1e-4  # in the complete data's standard errors, and at most this share of a value
FOR_CURVATURE = 12  # one path in this many is used for D, which is small and dear


class StateMoments(NamedTuple):
    """Of one run's smoothed states."""

    mean: Floats  # (nodes, n)
    variance: Floats  # (nodes, n)
    with_score: Floats  # (nodes, n, p) their covariance with S, which is the mean's slope in the free values
    initial: Floats  # (n, n) the covariance of the first state


class Replicate(NamedTuple):
    """There are p free values."""

    loglik: float
    complete: Floats  # (p, p) F
    second_order: Floats  # (p, p) D
    block_scores: Floats  # (experiments, BLOCKS, p) the mean of S in each block of time
    score_variances: Floats  # (LAGS, p, p) Var[S], over the blocks up to each lag apart
    states: list[StateMoments]
    precisions: list[Floats]  # the mean weight of each run's measurements
    expectation: Expectation  # without its terms and paths

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.second_order).all() and np.isfinite(self.score_variances).all())


def replicate(sampler: Sampler, values: Floats, found: Expectation) -> Replicate:
    """From a pass of the backward smoother at `values`, which is then emptied of its terms and paths."""
    problem = sampler.problem
    scores, complete = _path_scores(sampler, values, found.terms)
    block_scores = scores.mean(axis=1)
    deviations = scores - block_scores[:, None]
    score_variances = np.sum([lagged_products(own).mean(axis=0) for own in deviations], axis=0)

    few = sampler.n_paths // FOR_CURVATURE
    n = sampler.densities.n
    few_terms = []
    states = []
    precisions = []
    for k, experiment in enumerate(sampler.experiments):
        settings = problem.settings(values, k)
        paths = found.paths[k]
        few_terms += terms_of(k, experiment.grid, sampler.densities, settings, from_paths(paths[:, :few, :n]))
        states.append(_state_moments(paths, *found.moments[k], deviations[k].sum(axis=1)))
        if sampler.densities.balances.are_rebuilt:
            own = tape_parameters(sampler, values)[k]
            states[k].with_score[:, :n] += sampler.densities.rebuilding_slopes(*own, states[k].mean[:, :n])
        precisions.append(sampler.precisions(experiment, settings, paths).mean(axis=1))

    if np.isfinite(complete).all():
        gradient = scores[:, :few].sum(axis=(0, 2)).mean(axis=0) + prior_gradient(problem, values)
        second_order = _second_order(sampler, values, few_terms, complete, gradient)
    else:
        second_order = np.full(complete.shape, np.nan)
    found.drop_terms()
    found.paths.clear()
    return Replicate(found.loglik, complete, second_order, block_scores, score_variances, states, precisions, found)


def whitening(information: Floats, moving: Mask) -> Floats:
    """Columns (p, r) along which `information` is the identity, among the values that are `moving`."""
    live = np.flatnonzero(moving & (information.diagonal() > 0))
    size = np.sqrt(information.diagonal()[live])
    curvatures, axes = np.linalg.eigh(information[live[:, None], live] / size / size[:, None])
    seen = curvatures > SINGULAR
    root = np.zeros((len(information), seen.sum()))
    root[live] = axes[:, seen] / size[:, None] / np.sqrt(curvatures[seen])
    return root


def lagged_products(blocks: Floats) -> Floats:
    """From scores (., BLOCKS, p), the sums of products over the blocks within each lag: (., LAGS, p, p)."""
    index = np.arange(BLOCKS)
    near = np.abs(index - index[:, None]) <= np.array(LAGS)[:, None, None]
    return blocks.transpose(0, 2, 1)[:, None] @ (near.astype(float) @ blocks[:, None])


def _state_moments(paths: Floats, mean: Floats, variance: Floats, score_deviations: Floats) -> StateMoments:
    count = paths.shape[1]
    centred = paths - mean[:, None]
    with_score = centred.transpose(0, 2, 1) @ score_deviations / count
    return StateMoments(mean, variance, with_score, initial=centred[0].T @ centred[0] / count)


def _path_scores(sampler: Sampler, values: Floats, terms: list[Term]) -> tuple[Floats, Floats]:
    """The scores (experiments, paths, BLOCKS, p), and F."""
    problem = sampler.problem
    P = sampler.n_paths
    runs = tape_parameters(sampler, values)
    scores = np.zeros((len(runs), BLOCKS, P, len(problem.free)))
    complete = np.diag(problem.prior_precision[problem.free])
    nodes_at_once = max(CHUNK // P, 1)
    for term in terms:
        slopes = slopes_of(term, runs)
        block = term.nodes * BLOCKS // len(sampler.experiments[term.run].grid.times)
        for start in range(0, len(block), nodes_at_once):
            end = start + nodes_at_once
            rows = rows_of(term, runs, slice(start * P, end * P))
            node_scores = np.einsum("iqc,iq->ic", rows[..., :-1], rows[..., -1]).reshape(-1, P * len(slopes))
            in_block = np.arange(BLOCKS)[:, None] == block[start:end]
            scores[term.run] += (in_block.astype(float) @ node_scores).reshape(BLOCKS, P, -1) @ slopes
            rows = rows.reshape(-1, rows.shape[2])
            complete += slopes.T @ (rows.T @ rows)[:-1, :-1] @ slopes / P
    return scores.transpose(0, 2, 1, 3), complete


def _second_order(sampler: Sampler, values: Floats, terms: list[Term], complete: Floats, gradient: Floats) -> Floats:
    """D, from `terms` whose mean score with the priors' is `gradient`."""
    free = sampler.problem.free
    root = whitening(complete, ~on_bounds(sampler.problem, values, free))
    m_step = root @ (gradient @ root)
    runs = tape_parameters(sampler, values)
    first_rows = [rows_of(term, runs) for term in terms]

    def explained(k: int, step: Floats) -> Floats:
        """A0 step: the fall in the residuals of term k that F accounts for."""
        return first_rows[k][..., :-1] @ (slopes_of(terms[k], runs) @ step)

    def unexplained_score(nudge: Floats) -> Floats:
        """A' (r - A0 d) after this `nudge` of the free values, with the fall in r that F accounts for put back."""
        point = values.copy()
        point[free] += nudge
        there = tape_parameters(sampler, point) if nudge.any() else runs
        total = np.zeros(len(free))
        for k, term in enumerate(terms):
            rows = rows_of(term, there) if nudge.any() else first_rows[k]
            residuals = rows[..., -1] - explained(k, m_step - nudge)
            sums = (residuals * term.weights[:, None]).ravel() @ rows.reshape(-1, rows.shape[2])
            total += sums[:-1] @ slopes_of(term, there)
        return total

    here = unexplained_score(np.zeros(len(free)))
    size = np.where(values[free] != 0, np.abs(values[free]), np.inf)
    changes = np.zeros((root.shape[1], root.shape[1]))
    for k, axis in enumerate(root.T):
        # The clip's upper end: near zero, a parameter's own size says nothing of the scale on which the model bends.
        length = NUDGE / np.clip(np.max(np.abs(axis) / size), 1.0, 1 / NUDGE)
        changes[k] = (here - unexplained_score(length * axis)) @ root / length
    unwhiten = complete @ root
    return unwhiten @ (changes + changes.T) @ unwhiten.T / 2
