"""The table of methods says what the methods do, and the manual says what the table does."""

import re
from pathlib import Path

import cases
import numpy as np
import pytest

import amle
from amle.estimators import abilities, methods

PARAMETRIC = [name for name in abilities.ESTIMATORS if name != "rbf-em"]


def test_the_manual_has_the_table_of_methods():
    def cell(method, entry):
        if method in getattr(entry, "needed_by", ()):
            return "needed"
        return "yes" if method in entry.methods else "no"

    expected = [["", *(f"`{method}`" for method in abilities.ESTIMATORS)]]
    for entry in (*abilities.FEATURES, *abilities.ABILITIES):
        assert set(entry.methods) <= set(abilities.METHODS)
        expected.append([entry.label, *(cell(method, entry) for method in abilities.ESTIMATORS)])
    page = (Path(__file__).parents[2] / "docs/methods.md").read_text(encoding="utf-8")
    section = page.split("## What each method can do")[1].split("\n## ")[0]
    found = [[text.strip() for text in row.split("|")] for row in re.findall(r"^\|( .*)\|$", section, re.MULTILINE)]
    assert found == expected


@pytest.fixture
def no_solving(monkeypatch):
    monkeypatch.setattr(methods, "estimator", lambda method: lambda problem, controls: pytest.fail("it solved"))


def stepped(step=None, noise=None):
    m = amle.Model(dt=1)
    x = m.state("x", initial=0)
    m.step(x, 0.5 * x if step is None else step)
    m.measure("y", x, noise=noise)
    return m


@pytest.mark.parametrize(
    ("model", "method", "message"),
    [
        (stepped(noise=amle.StudentT()), "ekf", "Student-t noise. Use 'laplace', 'amle' or 'particle-em', or leave"),
        (stepped(noise=amle.StudentT()), "extended-em", "'extended-em' cannot honour Student-t noise"),
        (stepped(amle.Learned()), "auto", "'x', which is declared Learned. Use method='rbf-em', or write"),
        (stepped(amle.Learned()), "particle-em", "declared Learned. Use method='rbf-em', or"),
        (stepped(amle.Learned(), amle.StudentT()), "ekf", "Student-t noise. Use method='rbf-em', or"),
    ],
)
def test_a_feature_is_refused_before_solving(model, method, message, no_solving):
    with pytest.raises(amle.ModelError, match=message):
        amle.fit(model, {"time": [0, 1, 2], "y": [0, 1, 0]}, method)


def test_a_new_feature_is_one_entry(monkeypatch, no_solving):
    steps = abilities.Feature("Steps", lambda problem: "discrete time", ("ekf", "laplace"), "write rates")
    monkeypatch.setattr(abilities, "FEATURES", (*abilities.FEATURES, steps))
    with pytest.raises(amle.ModelError, match="'amle' cannot honour discrete time. Use 'ekf' or 'laplace', or write"):
        amle.fit(stepped(), {"time": [0, 1, 2], "y": [0, 1, 0]}, "amle")


@pytest.mark.parametrize("method", PARAMETRIC)
def test_a_loaded_fit_gives_just_what_the_table_says(method, tmp_path):
    model = cases.decay(intensity=0.3, initial=amle.Normal(3, 0.3))
    data = amle.simulate(model, np.arange(40) / 4, seed=0)
    amle.fit(model, data, method).save(tmp_path / "fit.json")
    fit = amle.load(tmp_path / "fit.json")
    held = amle.fit(model, data, method, fix={"k": 2 * fit.estimates["k"]})
    calls = {
        abilities.PARAMETERS: lambda: fit.estimability().loc["k", "independent"] + fit.stderr["k"],
        abilities.SCORES: lambda: fit.aic,
        abilities.PROFILES: lambda: fit.intervals(kind="profile").loc["k", "upper"],
        abilities.LIKELIHOOD_RATIOS: lambda: amle.likelihood_ratio(fit, held)["p_value"],
        abilities.STATES_BETWEEN_ROWS: lambda: fit.states([0.1])["x_sd"].item(),
    }
    assert fit.converged and held.converged
    for ability, call in calls.items():
        if method in ability.methods:
            assert np.isfinite(call())
        else:
            with pytest.raises(amle.AmleError, match="particle likelihood|only at the times"):
                call()
