"""particle-em as a user meets it. On a linear model `laplace` is exact, so it is the reference."""

import cases
import numpy as np
import pandas as pd
import pytest
from amle.models import cosine

import amle
from amle.estimators.particles.observability import unobserved
from amle.fitting import bind
from amle.splines.start import begin

pytestmark = pytest.mark.filterwarnings("ignore::amle.FitWarning")


def agree(model, data, **options):
    exact, fit = amle.fit(model, data, "laplace"), amle.fit(model, data, "particle-em", **options)
    assert fit.converged, fit.warnings
    assert list(fit.estimates) == list(exact.estimates)
    for name, error in exact.stderr.items():
        if np.isnan(error):
            assert np.isnan(fit.stderr[name]) and fit.estimates[name] == exact.estimates[name]
        else:
            assert fit.estimates[name] == pytest.approx(exact.estimates[name], abs=0.5 * error), name
            # Only here does the uncertainty of a variance reach the states, so theirs is checked apart.
            assert name.startswith("x0") or fit.stderr[name] == pytest.approx(error, rel=0.25), name
    assert fit.loglik == pytest.approx(exact.loglik, abs=1.0)
    return fit


def codes_about(fit, name):
    return {found.code for found in fit.findings if name in found.names}


def driven(rows, seed=0, step=1.0):
    return {"time": step * np.arange(rows), "u": np.random.default_rng(seed).standard_normal(rows)}


@pytest.mark.parametrize("options", [{}, {"particles": 200}, {"relax": False}])
def test_it_ends_at_the_exact_estimate_of_a_linear_model_with_gaps(longer, options):
    fit = agree(longer.model(), longer.data, **options)
    values, states = np.array(list(fit.estimates.values())[:4]), fit.states()
    mean, P = longer.given(values)
    slopes = np.array([longer.given(values + step)[0] - mean for step in 1e-6 * np.eye(4)]) / 1e-6
    sd = np.sqrt(P.diagonal() + np.einsum("ak,ab,bk->k", slopes, fit.covariance.to_numpy()[:4, :4], slopes))
    assert np.abs((states["x"] - mean) / sd).max() < 0.3
    errors = np.abs(states["x_sd"].to_numpy() / sd - 1)
    assert errors.mean() < 0.04 and errors.max() < 0.3  # a surprising measurement leaves few particles at its row
    assert fit.intervals(kind="wald")["stderr"]["x0[x]"] == pytest.approx(states["x_sd"].iloc[0])
    assert fit.history["loglik"].iloc[-1] == fit.loglik


def test_near_a_variance_of_zero_a_standard_error_is_fair_or_is_withheld(linear):
    exact = amle.fit(linear.model(), linear.data, "laplace")
    fit = amle.fit(linear.model(), linear.data, "particle-em", particles=200)
    for name in linear.truth:
        assert fit.estimates[name] == pytest.approx(exact.estimates[name], abs=0.5 * exact.stderr[name])
        if name != "b" and np.isnan(fit.stderr[name]):  # the input shows b, however the noise is shared out
            assert codes_about(fit, name) == {"not_resolved"}
        else:
            # Here the replicates run out, so the noise of an error is the stopping rule's 10% or a little more.
            assert fit.stderr[name] == pytest.approx(exact.stderr[name], rel=0.4)


def test_one_seed_gives_one_result(longer):
    first, again, other = (amle.fit(longer.model(), longer.data, "particle-em", seed=s) for s in (3, 3, 4))
    assert (first.estimates, first.stderr, first.loglik) == (again.estimates, again.stderr, again.loglik)
    assert first.estimates != other.estimates


def test_the_nile_with_its_flat_start(shared):
    fit = agree(cases.nile(), shared / "nile.csv")
    assert fit.loglik == pytest.approx(-632.5456, abs=0.3)


def test_the_reactor_from_half_its_true_parameters(shared):
    fit = amle.fit(cases.reactor(), shared / "cstr.csv", "particle-em")
    estimates, errors, intensities = cases.CSTR_ANSWERS["laplace"]
    assert fit.converged
    for name, value, error in zip(cases.CSTR, estimates, errors):
        assert fit.estimates[name] == pytest.approx(value, abs=0.5 * error)
        assert fit.stderr[name] == pytest.approx(error, rel=0.2)
    assert (fit.estimates["Q[CA]"], fit.estimates["Q[T]"]) == pytest.approx(intensities, rel=0.12)


def test_a_continuous_model_with_irregular_rows_replicates_and_long_gaps():
    times = np.cumsum(np.random.default_rng(0).exponential(0.4, 90) + 4 * (np.arange(90) % 30 == 29))
    model = cases.decay(1.0, variance=None, initial=0.0)
    data = amle.simulate(model, np.sort(np.append(times, times[::3])), {"Q[x]": 1.0, "R[y]": 0.1}, seed=0)
    agree(model, data)


def test_noise_reaches_an_exact_balance_through_another_state():
    m = amle.Model("two tanks")
    first, second = m.state("first", initial=0), m.state("second", initial=0)
    m.ode(first, m.input("u") - m.parameter("k", 0.7, lower=0) * first)
    m.ode(second, first - second, intensity=0)
    m.measure("y", second, variance=0.02)
    agree(m, amle.simulate(m, driven(60), {"k": 1.0, "Q[first]": 0.3}, seed=0))


def test_several_experiments_with_a_prior_a_tied_variance_and_a_start_that_is_a_parameter():
    m = amle.Model("tied", dt=1)
    a, b = m.parameter("a", 0.5, prior=amle.Normal(0.7, 0.05)), m.parameter("b", 0.5, per_experiment=True)
    s, gain = m.parameter("s", 1.0, lower=0), m.parameter("gain", 1.5)
    x = m.state("x", initial=m.parameter("start", 1.0))
    m.step(x, a * x + b * m.input("u"), variance=s**2)
    m.measure("y", x, variance=s**2)
    m.measure("z", gain * x, variance=1.0)
    truth = {"a": 0.8, "b": 1.0, "s": 0.5, "start": 2.0, "gain": 1.0}
    agree(m, amle.simulate(m, [driven(40, 1), driven(30, 2)], truth, seed=0))


def test_a_discretised_model_with_an_estimate_on_its_bound():
    model = cases.decay(0.2, variance=0.2, upper=0.25).discretize(0.5)
    data = amle.simulate(cases.decay(1.0, 1.0, 0.2, 0.0), 0.5 * np.arange(80), seed=0)
    fit = agree(model, data)
    assert fit.estimates["k"] == 0.25 and codes_about(fit, "k") == {"on_bound"}


def test_parameters_that_only_act_as_a_product_get_no_standard_errors(longer):
    m = amle.Model("product", dt=1)
    x = m.state("x", initial=amle.Normal(0, 1))
    m.step(x, m.parameter("a", 0.5) * x + m.parameter("b", 0.5) * m.parameter("c", 1.0) * m.input("u"))
    m.measure("y", x)
    fit = amle.fit(m, longer.data, "particle-em")
    assert np.isnan([fit.stderr["b"], fit.stderr["c"]]).all() and fit.stderr["a"] > 0
    assert codes_about(fit, "b") == codes_about(fit, "c") == {"not_identifiable"}


def test_a_state_whose_scale_is_free_gets_no_standard_errors(longer):
    m = amle.Model("scale", dt=1)
    x = m.state("x", initial=0)
    m.step(x, m.parameter("a", 0.5) * x + m.parameter("b", 0.5) * m.input("u"))
    m.measure("y", m.parameter("c", 1.0) * x)
    fit = amle.fit(m, longer.data, "particle-em", particles=250)
    assert fit.stderr["a"] > 0
    for name in ("b", "c", "Q[x]"):
        assert np.isnan(fit.stderr[name]) and codes_about(fit, name) == {"not_resolved"}


def assert_agrees(fit, exact, names):
    assert fit.converged
    for name in names:
        assert abs(fit.estimates[name] - exact.estimates[name]) < 0.5 * exact.stderr[name]
        assert fit.stderr[name] == pytest.approx(exact.stderr[name], rel=0.35)


def test_an_initial_state_that_nothing_measures_is_named_and_harms_nothing(longer):
    m = longer.model()
    m.disturbance("drift", intensity=0.1)
    fit = amle.fit(m, longer.data, "particle-em")
    exact = amle.fit(longer.model(), longer.data, "laplace")
    assert_agrees(fit, exact, ["a", "b", "Q[x]", "R[y]"])
    assert fit.loglik == pytest.approx(exact.loglik, abs=1)
    assert np.isnan(fit.stderr["x0[drift]"]) and codes_about(fit, "x0[drift]") == {"initial_state_undetermined"}
    assert np.isinf(fit.states()["drift_sd"]).all() and np.isfinite(fit.states()["x_sd"]).all()


def two_levels(gain=None):
    """Only the sum of the two is measured, unless the second also feeds the first."""
    m = amle.Model("levels", dt=1)
    first = m.state("first")
    second = m.disturbance("second", intensity=0.05)
    feed = m.parameter("b", 0.5) * m.input("u")
    if gain is None:
        m.step(first, first + feed, variance=0.1)
        m.measure("y", first + second, variance=0.4)
    else:
        m.step(first, 0.5 * first + feed + m.parameter("gain", gain) * second, variance=0.1)
        m.measure("y", first, variance=0.4)
    return m


def test_two_initial_states_of_which_only_the_sum_is_measured_are_both_named(linear):
    data = amle.simulate(two_levels(), linear.data, {"b": 1, "x0[first]": 1, "x0[second]": 2}, seed=0)
    fit = amle.fit(two_levels(), data, "particle-em")
    assert_agrees(fit, amle.fit(two_levels(), data, "laplace"), ["b"])
    for name in ("x0[first]", "x0[second]"):
        assert np.isnan(fit.stderr[name]) and codes_about(fit, name) == {"initial_state_undetermined"}


@np.errstate(all="ignore")
def test_a_gain_guessed_as_zero_does_not_hide_a_state(linear):
    point = begin(bind(two_levels(gain=0.0), linear.data, None, None)).point
    assert point.linear[0].chain.unseen.size
    assert not unobserved(point, 0).held.any()


def test_the_cosine_model_from_the_papers_start():
    fit = amle.fit(cosine.model(), amle.simulate(cosine.study(200), seed=0), "particle-em", particles=300)
    for name, value in cosine.TRUTH.items():
        estimate = abs(fit.estimates[name])
        relative_error = fit.stderr[name] / estimate  # a variance's law is skewed, but its logarithm's hardly is
        assert relative_error < 0.5 and abs(np.log(estimate / value)) < 4 * relative_error


def test_the_diagonal_shortcut_says_that_it_is_biased(linear):
    fit = amle.fit(linear.model(), linear.data, "particle-em", particles=100, smoother="diagonal")
    assert fit.findings[0].code == "diagonal_shortcut" and np.isnan(list(fit.stderr.values())).all()


def test_student_noise_lists_the_spikes_and_ignores_them(longer):
    dirty, rows = longer.data.copy(), longer.seen[5::10]
    dirty.loc[rows, "y"] += 12 * (-1.0) ** np.arange(len(rows))
    clean = amle.fit(longer.model(), longer.data, "laplace")
    fit = amle.fit(longer.model(amle.StudentT()), dirty, "particle-em")
    listed = set(fit.outliers().index)
    assert listed >= set(rows)
    assert len(listed) - len(rows) < 0.1 * len(longer.seen)  # a few sound points are far out by chance
    assert fit.estimates["nu[y]"] < 3
    for name in "ab":
        assert fit.estimates[name] == pytest.approx(clean.estimates[name], abs=1.5 * clean.stderr[name])


def test_student_noise_is_scipys_when_the_state_is_known():
    from scipy.stats import t

    m = amle.Model("level", dt=1)
    x = m.state("x", initial=0)
    m.step(x, 0 * x, variance=1e-12)
    m.measure("y", x + m.parameter("level", 0.5), noise=amle.StudentT())
    y = 1 + 2 * np.random.default_rng(0).standard_t(3, 200)
    dof, level, scale = t.fit(y)
    fit = amle.fit(m, {"time": np.arange(200), "y": y}, "particle-em", particles=50)
    assert list(fit.estimates.values()) == pytest.approx([level, scale**2, dof], rel=0.01)
    assert fit.loglik == pytest.approx(t.logpdf(y, dof, level, scale).sum(), abs=0.01)


def test_a_collapse_is_reported_with_its_time_and_a_remedy(linear):
    dirty, row = linear.data.copy(), linear.seen[20]
    dirty.loc[row, "y"] += 40
    with pytest.warns(amle.FitWarning, match=f"collapsed at time {row}.*StudentT"):
        fit = amle.fit(linear.model(), dirty, "particle-em", fix={"Q[x]": 0.3, "R[y]": 0.4})
    assert not fit.converged and np.isnan(list(fit.stderr.values())).all()


def test_losing_every_particle_is_reported():
    m = amle.Model("draining", dt=1)
    x = m.state("x", initial=5.5, lower=0)
    m.step(x, x - 1, variance=1e-4)
    m.measure("y", x)
    fit = amle.fit(m, pd.DataFrame({"time": range(10), "y": np.linspace(5, 1, 10)}), "particle-em")
    assert not fit.converged and fit.findings[0].code == "particles_lost"
    assert "collapsed at time 6: every particle" in fit.warnings[0]


def test_running_out_of_iterations_is_reported(linear):
    fit = amle.fit(linear.model(), linear.data, "particle-em", max_iterations=2)
    assert not fit.converged and "limit of 2 iterations" in fit.warnings[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"particles": 10**9}, "over the limit"),
        ({"particles": 0}, "at least 10"),
        ({"particles": 20_000, "smoother": "pairwise"}, "every pair"),
        ({"smoother": "backwards"}, "Did you mean 'backward'"),
        ({"relax": "no"}, "True or False"),
        ({"fix": {"Q[x]": 0}}, "No disturbance reaches state 'x'"),
        ({"fix": {"R[y]": 0}}, "variance of 'y' is zero"),
    ],
)
def test_what_cannot_be_done_is_refused(linear, options, words):
    with pytest.raises(amle.ModelError, match=words):
        amle.fit(linear.model(), linear.data, "particle-em", **options)
