"""The report says what was done, and what is not to be trusted."""

import numpy as np
import pytest

import amle
from amle.report.method import paragraph
from amle.report.page import page


@pytest.fixture(scope="module")
def steady(tmp_path_factory):
    """A model without states, fitted to two runs of one file."""
    m = amle.Model("isotherm")
    p = m.input("p")
    k, K, E = (m.parameter(name, 1, lower=0) for name in ("k", "K", "E"))
    m.measure("rate", k * p / (1 + K * p) + E)
    data = amle.simulate(m, {"p": np.tile(np.geomspace(0.1, 10, 10), 2)}, {"R[rate]": 1e-4}, seed=0)
    path = tmp_path_factory.mktemp("runs") / "runs.csv"
    data.assign(run=np.repeat(["A", "B"], 10)).to_csv(path, index=False)
    return amle.fit(m, amle.read(path, run="run"))


def test_a_model_without_states_is_not_said_to_have_splines_or_held_inputs(steady):
    shown = page(steady._solution, steady.intervals())
    assert "estimated by maximum likelihood, using" in shown
    assert "B-splines" not in shown and "hold previous" not in shown
    assert shown.count("runs.csv") == 1


@pytest.mark.parametrize("note", ["cut at a bound; rough: ask for its profile", "profile; no end found below 0.5"])
def test_an_unfinished_interval_is_in_the_verdict(steady, note):
    table = steady.intervals().copy()
    table.loc["K", "note"] = note
    shown = page(steady._solution, table)
    assert "Use this fit with care" in shown and "intervals of K are not fit to publish" in shown
    assert ("For K, near a bound, the profile likelihood" in shown) == note.startswith("profile")


def test_the_method_names_the_algebraic_variables():
    m = amle.Model("dimer")
    total, free = m.state("total", initial=2), m.algebraic("free", guess=1, lower=0)
    m.equation(free + 6 * free**2 - total)
    m.ode(total, -m.parameter("k", 0.3) * free, intensity=0)
    m.measure("y", total, sd=0.01)
    fit = amle.fit(m, amle.simulate(m, np.arange(8.0), seed=0), "laplace")
    assert "equations for total and free," in paragraph(fit._solution, fit.intervals())
    steps = next(line for line in fit.plot("disturbances").axes[0].lines if line.get_label() == "each interval")
    assert steps.get_xdata()[-1] == 7


def test_the_correlations_names_are_inside_the_figure(steady):
    figure = steady.plot("correlation")
    figure.set_dpi(150)
    figure.canvas.draw()
    assert min(name.get_window_extent().x0 for name in figure.axes[0].get_yticklabels()) >= 0
