"""The filter, the smoothers and the information, against exact answers."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import norm

from amle.estimators.particles.information import pooled_quadratic
from amle.estimators.particles.rbf_examples import best_path
from amle.estimators.particles.relaxation import iterates
from amle.estimators.particles.replicates import replicate
from amle.filters.particle import resample
from amle.filters.particle_smoothing import most_likely, pairwise


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


def first_filter(sampler, values):
    settings = sampler.problem.settings(values, 0)
    return settings, sampler.filter(sampler.experiments[0], settings)


@pytest.mark.parametrize(("smoother", "sizes"), [("pairwise", (100, 1600)), ("backward", (400, 6400))])
def test_likelihood_and_smoothed_moments_converge_to_the_exact_ones(linear, smoother, sizes):
    (mean, P), errors = linear.given(linear.values), []
    for particles in sizes:
        sampler = linear.sampler(particles)
        passes = [sampler.expect(linear.values, smoother) for _ in range(8)]
        means, variances = np.array([one.moments[0] for one in passes])[..., 0].transpose(1, 0, 2)
        logliks = np.array([one.loglik for one in passes]) - linear.loglik(linear.values)
        errors.append([rms(logliks), rms((means - mean) / P.diagonal() ** 0.5), rms(variances / P.diagonal() - 1)])
    few, many = np.array(errors)
    assert np.all(many < few / 2)  # sixteen times the particles should give a quarter
    assert np.all(many < [0.5, 0.1, 0.15])  # twice what an ordinary record gives; a surprising one gives more


@pytest.mark.parametrize("residual", [False, True])
def test_resampling_is_unbiased_and_keeps_whole_copies(residual):
    rng, weights = np.random.default_rng(0), np.array([0.0, 0.47, 0.03, 0.25, 0.25, 0.0])
    chosen, counts = np.empty(6, dtype=np.int32), []
    for _ in range(4000):
        resample(weights, residual, rng, chosen)
        counts.append(np.bincount(chosen, minlength=6))
    assert np.mean(counts, axis=0) == pytest.approx(6 * weights, abs=0.04)
    assert np.all(np.min(counts, axis=0) >= np.floor(6 * weights))
    assert not np.any(np.array(counts)[:, weights == 0])


def test_a_missing_output_leaves_the_weights_alone(linear):
    filtered = first_filter(linear.sampler(50), linear.values)[1]
    gaps = [k for k in np.flatnonzero(np.isnan(linear.y)) if k and not filtered.resampled[k - 1]]
    assert gaps
    assert filtered.weights[gaps] == pytest.approx(filtered.weights[np.array(gaps) - 1])
    assert filtered.logliks[np.isnan(linear.y)] == pytest.approx(0, abs=1e-12)


def test_pairwise_smoother_is_the_dense_recursion(linear):
    filtered = first_filter(linear.sampler(30), linear.values)[1]
    pairs, x, smoothed = pairwise(filtered), filtered.x[:, 0], filtered.weights[-1]
    for k in range(len(x) - 2, -1, -1):
        joint = filtered.weights[k] * norm.pdf(x[k + 1][:, None], 0.8 * x[k] + linear.data["u"][k], 0.3**0.5)
        joint *= (smoothed / joint.sum(axis=1))[:, None]
        smoothed = joint.sum(axis=0)
        mean, variance = pairs.following[k]
        assert pairs.weights[k] == pytest.approx(smoothed, abs=1e-6)
        assert pairs.diagonal[k] == pytest.approx(joint.diagonal(), abs=1e-6)
        assert smoothed * mean == pytest.approx(x[k + 1] @ joint, abs=1e-5)
        assert smoothed * (variance + mean**2) == pytest.approx(x[k + 1] ** 2 @ joint, abs=1e-4)


def test_viterbi_finds_the_best_of_all_paths(linear):
    filtered = first_filter(linear.sampler(10), linear.values)[1]
    filtered = filtered._replace(x=filtered.x[:4], weights=filtered.weights[:4], transitions=filtered.transitions[:3])
    fits, x = np.random.default_rng(1).standard_normal((4, 10)), filtered.x[:, 0]
    paths = np.array(list(itertools.product(range(10), repeat=4)))
    states, u = x[range(4), paths], linear.data["u"].to_numpy()[:3]
    heights = fits[range(4), paths].sum(axis=1) - ((states[:, 1:] - 0.8 * states[:, :-1] - u) ** 2).sum(axis=1) / 0.6
    assert most_likely(filtered, fits)[0].tolist() == paths[heights.argmax()].tolist()


def test_the_most_likely_path_of_a_linear_model_is_its_smoothed_mean(linear):
    sampler = linear.sampler(1500, residual=True)
    path = best_path(sampler.experiments[0], *first_filter(sampler, linear.values))[0]
    assert rms(path[:, 0] - linear.given(linear.values)[0]) < 0.02


def test_over_relaxation_outruns_plain_em(longer):
    """From a start that takes the data for noise, the states hug the model, and so plain EM crawls."""

    def shortfall(relax):
        steps = iterates(longer.sampler(300), np.array([0.1, 0.1, 0.1, 3.0]), "backward", relax)
        with np.errstate(all="ignore"):
            twelfth = next(itertools.islice(steps, 12, None))
        return longer.loglik(longer.values) - longer.loglik(twelfth.values)

    plain = shortfall(False)
    assert plain > 10 and shortfall(True) < plain / 2


def test_score_and_information_are_the_exact_likelihoods(longer):
    best = minimize(lambda v: -longer.loglik(v), longer.values, bounds=[(0.01, 0.99)] + [(0.01, 2)] * 3).x
    h = 1e-3 * np.eye(4)
    exact = -np.array([[sum(s * t * longer.loglik(best + s * i + t * j) for s in (1, -1) for t in (1, -1))
                        for i in h] for j in h]) / 4e-6  # fmt: skip
    sampler = longer.sampler(2000)
    replicates = [replicate(sampler, best, sampler.expect(best, "backward")) for _ in range(24)]
    found = pooled_quadratic(sampler.problem, best, replicates)
    curvatures = np.diag(found.axes.T @ exact @ found.axes)
    assert np.all(np.abs(found.curvatures - curvatures) < 4 * found.curvature_errors)
    assert found.curvature_errors.max() < 0.02
    assert np.all(np.abs(found.gradient @ found.axes) < 4 * found.slope_errors)
    assert found.slope_errors.max() < 0.03
