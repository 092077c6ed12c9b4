"""Planning from a fit, the files that a plan is saved in, the command, and what is refused."""

import json

import numpy as np
import pandas as pd
import pytest
from design_cases import michaelis_menten, pyomo_plan, pyomo_reactor, series

import amle
from amle.cli.main import main

TIME = {"time": (0, 20)}


@pytest.fixture(scope="module")
def fit():
    m = series(variance=None)
    return amle.fit(m, amle.simulate(m, np.linspace(0, 2, 12), {"R[B]": 1e-4}, seed=0))


def test_a_fit_adds_what_it_knows(fit):
    alone = amle.design(fit.model, [0, 5, 9], fit.estimates)
    both = amle.design(fit, [0, 5, 9])
    known = np.linalg.inv(fit.covariance.loc[["k1", "k2"], ["k1", "k2"]])
    np.testing.assert_allclose(both.information, alone.information + known, rtol=1e-4)
    assert both.table["before"].to_dict() == pytest.approx({name: fit.stderr[name] for name in ("k1", "k2")})


def test_a_fit_keeps_what_it_held_and_estimates_a_new_start_anew():
    m = amle.Model("decay")
    x = m.state("x")
    m.ode(x, m.parameter("feed", 0.0) - m.parameter("k", 0.5) * x, intensity=0)
    m.measure("x", x, sd=0.01)
    fit = amle.fit(m, amle.simulate(m, [0, 1, 2], {"x0[x]": 2}, seed=0), fix={"feed": 0})
    assert amle.design(fit, [0]).stderr == pytest.approx({"k": fit.stderr["k"]})
    assert amle.design(fit, [0, 1, 2]).stderr["k"] == pytest.approx(fit.stderr["k"] / np.sqrt(2), rel=1e-2)


def test_a_combination_that_a_fit_knows_is_carried_on():
    m = amle.Model("line")
    m.measure("y", m.parameter("a", 1.0) + m.parameter("b", 1.0) * m.input("u"), sd=0.1)
    fit = amle.fit(m, {"u": [1.0] * 4, "y": [2.0, 2.1, 1.9, 2.0]})
    best = amle.design(fit, {"u": [0.5]}, vary={"u": (0, 1.5)}, starts=2)
    assert best.plan["u"].tolist() == [0]
    assert best.stderr == pytest.approx({"a": 0.1, "b": np.hypot(0.1, 0.05)})


def test_a_sample_where_the_fit_met_a_limit_of_detection_is_warned_of():
    m = series()
    fit = amle.fit(m, amle.simulate(m, {"time": [0, 1, 3, 6, 30], "B": [None, 1, 1, 1, "<0.05"]}, seed=0))
    assert amle.design(fit, {"time": [0, 5], "B": [None, 1]}).warnings == []
    with pytest.warns(amle.FitWarning, match="samples of B are predicted to lie beyond 0.05"):
        amle.design(fit, {"time": [0, 25], "B": [None, 1]})


def test_a_relative_error_that_is_trusted_on_a_trace_is_warned_of():
    assert amle.design(series(sd=0.1, noise=amle.LogNormal()), [0, 1, 9]).warnings == []
    with pytest.warns(amle.FitWarning, match="measuring B precisely at 7e-07"):
        amle.design(series(sd=0.1, noise=amle.LogNormal()), [0, 1e-6, 9])


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize("runs", [1, 2])
def test_a_saved_plan_is_simulated_as_it_was_planned(tmp_path, suffix, runs):
    m = pyomo_reactor()
    plan = pyomo_plan().assign(CB=[1, None, None] * 3)
    best = amle.design(m, [plan, plan.assign(T=400.0)][:runs])
    best.save(tmp_path / f"plan{suffix}")
    from_file, direct = (amle.simulate(m, x, seed=0) for x in (tmp_path / f"plan{suffix}", best.plan))
    for first, second in zip(from_file, direct, strict=True) if runs > 1 else [(from_file, direct)]:
        pd.testing.assert_frame_equal(first, second)
        assert first["CB"].count() == 3


def test_the_plot_shows_the_samples_on_the_response_and_the_limit():
    with pytest.warns(amle.FitWarning, match="A falls to 0.06.*past its limit of 0.1"):
        best = amle.design(series(), {"time": [0, 1, 4], "B": [None, 1, 1]}, limits={"A": (0.1, None)})
    B, A = best.plot().axes
    times = np.array([1, 4])
    np.testing.assert_allclose(
        B.lines[1].get_xydata().T, [times, 1.4 * (np.exp(-0.2 * times) - np.exp(-0.7 * times))], 1e-4
    )
    assert A.lines[1].get_ydata()[0] == 0.1


def test_the_command_plans_from_a_saved_fit(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fit.save("fit.json")
    pd.DataFrame({"time": [1, 2]}).to_csv("plan.csv", index=False)
    line = "design fit.json plan.csv --vary time=0,5 --gap 1 --limit B=,2 --name k2 --starts 2 --json --out next.csv"
    assert main(line.split()) == 0
    k2 = json.loads(capsys.readouterr().out)["table"][1]
    assert amle.design(fit, "next.csv").stderr["k2"] == pytest.approx(k2["after"], rel=1e-4)
    assert np.diff(pd.read_csv("next.csv").dropna()["time"]).item() > 1 - 1e-8
    assert k2["after"] < k2["given"] < k2["before"]
    assert main(["design", "fit.json", "plan.csv", "--vary", "time=5,0"]) == 2


def unmeasurable():
    m = series()
    C = m.state("C", initial=1)
    m.ode(C, -m.parameter("k3", 1.0) * C, intensity=0)
    return m


def test_a_parameter_that_nothing_shows_can_be_left_out():
    best = amle.design(unmeasurable(), [1, 2], vary=TIME, names=["k1", "k2"], starts=1)
    np.testing.assert_allclose(best.plan["time"], [0, 1.22947, 6.85769], rtol=1e-3)
    assert best.stderr["k3"] == np.inf


@pytest.mark.parametrize(
    ("model", "plan", "options", "message"),
    [
        (unmeasurable(), [1, 2, 3], {"vary": TIME}, "No plan within these ranges can identify k3\\."),
        (series(), [1], {"vary": TIME}, "can identify k1, k2"),
        (series(), [1, 2], {"vary": {"time": (5, 5)}}, "leaves nothing to choose"),
        (series(), [1, 2], {"vary": {"time": (0, np.inf)}}, "finite number"),
        (series(), [1, 2], {"vary": {"time": 5}}, "must be a pair"),
        (series(), [1, 2], {"vary": {"tme": (0, 5)}}, "Did you mean 'time'"),
        (series(), [1, 2], {"vary": {"x0[A]": (0, 5)}}, "initial=m.input"),
        (series(), [1, 2, 3], {"vary": TIME, "gap": 11}, "do not fit"),
        (series(), [1, 2], {"gap": 1}, "time does not vary"),
        (series(), [1, 2], {"vary": TIME, "limits": {"A": (None, 0.9)}}, "A rises to 1, past its limit of 0.9"),
        (series(), [1, 2], {"limits": {"A": (2, 1)}}, "not below"),
        (series(), [1, 2], {"limits": {"Z": (0, 1)}}, "no state"),
        (series(), [1, 2], {"criterion": "G"}, "'D', 'A', 'E'"),
        (series(), [1, 2], {"criterion": "A", "values": {"k2": 0}}, "k2 is zero"),
        (series(), [1, 2], {"criterion": lambda p: p["k9"]}, "uses 'k9'"),
        (series(), [1, 2], {"names": ["k9"]}, "not an unknown"),
        (series(), [1, 2], {"average": 4}, "nothing is known of that for k1, k2"),
        (series(variance=None), [1, 2], {}, r"needs a value for R\[B\]"),
        (series(variance=0), [1, 2], {}, "without error"),
        (series(), {"time": [1, 2], "B": [None, None]}, {}, "Nothing is measured"),
        (series(), {"time": [1, 2], "B": [1, "<0.01"]}, {}, "censored"),
        (michaelis_menten(), {"c": [1, 2]}, {"vary": TIME}, "no states"),
        (series().discretize(0.5), [1, 2], {"vary": TIME}, "discrete model"),
    ],
)
def test_what_is_impossible_is_refused_by_name(model, plan, options, message):
    with pytest.raises(amle.AmleError, match=message):
        amle.design(model, plan, starts=2, **options)
