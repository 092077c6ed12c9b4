"""Designs whose answers are known, and the constraints that they must keep."""

import numpy as np
import pandas as pd
import pytest
from design_cases import PYOMO_RANGES, michaelis_menten, pyomo_plan, pyomo_reactor, scaled_log_det, series
from scipy.optimize import minimize_scalar

import amle

QUICK = {"starts": 2}


def sampled(plan):
    return plan.dropna(subset=plan.columns[-1])["time"].to_numpy()


@pytest.mark.parametrize("span", [20, 1000])
def test_box_and_lucas_times(span):
    best = amle.design(series(), [span / 2, span], vary={"time": (0, span)})
    np.testing.assert_allclose(sampled(best.plan), [1.22947, 6.85769], rtol=1e-3)


def test_michaelis_menten_levels():
    best = amle.design(michaelis_menten(), {"c": [0.3, 0.6]}, vary={"c": (0, 1.1)})
    np.testing.assert_allclose(sorted(best.plan["c"]), [0.057426, 1.1], rtol=1e-3)


def test_pyomo_does_reactor_leaves_the_optimum_that_it_starts_near():
    assert scaled_log_det(amle.design(pyomo_reactor(), pyomo_plan(), vary=PYOMO_RANGES)) > 19.43


def relative_covariances(first, second):
    """Of (k1, k2) in `series`, for every pair of the times `first` and `second`."""

    def slopes(t):
        def B(k1, k2):
            return k1 / (k1 - k2) * (np.exp(-k2 * t) - np.exp(-k1 * t))

        return np.stack([B(0.7 + 0.7e-20j, 0.2).imag, B(0.7, 0.2 + 0.2e-20j).imag], axis=-1) / 1e-20 / 0.01

    J = np.stack([slopes(t) for t in np.meshgrid(first, second)], axis=-2)
    return np.linalg.inv(J.swapaxes(-1, -2) @ J)


@pytest.mark.parametrize(
    ("options", "measure"),
    [
        ({"criterion": "A"}, lambda C: C[..., 0, 0] + C[..., 1, 1]),
        ({"criterion": "E"}, lambda C: np.linalg.eigvalsh(C)[..., -1]),
        ({"names": "k2"}, lambda C: C[..., 1, 1]),
        ({"criterion": lambda p: p["k1"] / p["k2"]}, lambda C: C[..., 0, 0] + C[..., 1, 1] - 2 * C[..., 0, 1]),
    ],
    ids=["A", "E", "named", "derived"],
)
def test_a_criterion_is_as_low_as_anywhere_on_a_grid(options, measure):
    best = amle.design(series(), [1, 2], vary={"time": (0, 20)}, **options, **QUICK)
    lowest = measure(relative_covariances(np.linspace(0.05, 3, 120), np.linspace(3.1, 20, 170))).min()
    assert measure(relative_covariances(*sampled(best.plan))).item() <= lowest * (1 + 1e-4)


def decay(variance=1e-4, prior=None):
    m = amle.Model("decay")
    x = m.state("x", initial=1)
    m.ode(x, -m.parameter("k", 0.5, lower=0, prior=prior) * x, intensity=0)
    m.measure("x", x, variance=variance)
    return m


def test_samples_keep_their_gap_about_the_best_time():
    best = amle.design(decay(), [1, 1, 1], vary={"time": (0, 10)}, gap=0.5, **QUICK)
    around = np.array([-0.5, 0, 0.5])
    middle = minimize_scalar(lambda t: -np.sum((t + around) ** 2 * np.exp(-(t + around))), (1, 2, 3)).x
    np.testing.assert_allclose(sampled(best.plan), middle + around, rtol=1e-3)
    assert np.diff(sampled(best.plan)).min() >= 0.5 - 1e-8


def test_the_experiment_starts_at_the_lower_end_of_the_times():
    best = amle.design(decay(), [1], vary={"time": (3, 10)}, **QUICK)
    np.testing.assert_allclose(best.plan["time"], [3, 5], rtol=1e-3)


def test_a_dose_is_as_large_as_a_peak_between_the_samples_allows():
    m = amle.Model("oral")
    gut, blood = m.state("gut", initial=0), m.state("blood", initial=0)
    m.ode(gut, -2 * gut, intensity=0)
    m.ode(blood, 2 * gut - m.parameter("k", 1.0) * blood, intensity=0)
    m.jump(gut, gut + m.event("dose"))
    m.measure("c", blood, sd=0.1)
    plan = {"time": [0, 4], "dose": [1, None], "c": [None, 1]}
    best = amle.design(m, plan, vary={"dose": (0, 100), "time": (0, 8)}, limits={"blood": (None, 5)}, **QUICK)
    assert best.plan.loc[0, ["time", "dose"]].tolist() == pytest.approx([0, 10], rel=1e-3)  # the peak is half the dose
    assert best.plan["time"][1] > 1


def test_a_margin_keeps_a_disturbed_state_that_many_sd_inside_its_limit():
    m = amle.Model("heater")
    x = m.state("x", initial=0)
    m.ode(x, m.parameter("gain", 1.0) * m.input("u") - x, intensity=0.5)
    m.measure("y", 2 * x, sd=0.1)
    best = amle.design(m, {"time": [0, 1], "u": [1, None]}, vary={"u": (0, 99)}, limits={"y": (None, 10)}, margin=3)
    sd = np.sqrt(0.25 * (1 - np.exp(-2)))
    assert best.plan["u"][0] == pytest.approx((5 - 3 * sd) / (1 - np.exp(-1)), rel=1e-4)


def test_two_experiments_take_the_ends_of_the_range_of_temperature():
    m = amle.Model("arrhenius")
    x = m.state("x", initial=1)
    m.ode(x, -m.parameter("k", 0.5) * amle.exp(m.parameter("E", 1.0) * m.input("T")) * x, intensity=0)
    m.measure("x", x, sd=0.01)
    best = amle.design(m, [{"time": [1], "T": [0]}] * 2, vary={"time": (0, 10), "T": (-1, 1)}, **QUICK)
    chosen = pd.concat(best.plan).dropna().sort_values("T")
    np.testing.assert_allclose(chosen[["T", "time"]], [[-1, 2 * np.e], [1, 2 / np.e]], rtol=1e-3)


def test_steps_keep_their_order_when_the_samples_move():
    m = amle.Model("lag")
    x = m.state("x", initial=0)
    m.ode(x, m.parameter("k", 1.0) * (m.input("u") - x), intensity=0)
    m.measure("x", x, sd=0.01)
    best = amle.design(m, {"time": [0, 2, 4], "u": [0, 1, 3]}, vary={"time": (0, 6)}, **QUICK)
    assert best.plan["u"].drop_duplicates().tolist() == [0, 1, 3]
    assert amle.design(m, best.plan).stderr == pytest.approx(best.stderr, rel=1e-4)


def test_averaging_finds_the_best_time_for_the_draws_together():
    """The mean of log(t exp(-k t)) is highest at one over the mean of k, and a spread in log k raises that mean."""
    m = decay(prior=amle.Normal(0.5, 0.4), variance=1e-10)
    best = amle.design(m, [1], vary={"time": (0, 10)}, average=8, starts=1)
    rates = [scenario.values[0] for scenario in best._task.scenarios]
    assert np.mean(rates) > 0.505  # five times the tolerance below
    assert sampled(best.plan) == pytest.approx([1 / np.mean(rates)], rel=2e-3)


def test_a_seed_gives_the_same_plan_again():
    first, second = (amle.design(decay(), [1, 5], vary={"time": (0, 9)}, gap=1, seed=3, **QUICK) for _ in range(2))
    pd.testing.assert_frame_equal(first.plan, second.plan, check_exact=True)
