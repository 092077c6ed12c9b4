"""Where no exact answer is at hand, the particles and Laplace's approximation check each other."""

import importlib
from pathlib import Path

import numpy as np
import pytest

import amle
from amle.estimators.particles import balances


@pytest.mark.parametrize("case", ["proportional", "censored"])
def test_laplace_agrees_under_a_disturbance(case, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    agreement = importlib.import_module("particles_agreement")
    laplace, particles = agreement.compare(case, seed=0)
    gaps = agreement.gaps(laplace, particles)
    assert laplace.converged and particles.converged and gaps.count() == 4 and gaps.max() < 0.5


@pytest.fixture(scope="module")
def culture():
    """The substrate runs out, and with it the noise on the growth rate."""
    m = amle.Model()
    X = m.state("X", initial=0.5)
    S = m.state("S", initial=10)
    growth = m.parameter("mu", 0.3, lower=0) * S / (3 + S) * X * (1 + m.noise("r", intensity=0.05))
    m.ode(X, growth, intensity=0)
    m.ode(S, -growth / m.parameter("Y", 0.3, lower=0), intensity=0)
    m.measure("X", X, sd=m.parameter("rsd", 0.1, lower=0) * X)
    m.measure("S", S, variance=0.05**2 + (0.06 * S) ** 2)
    design = {"time": np.arange(25) / 2, "S": ["<0.1"] * 25}
    return m, amle.simulate(m, design, {"mu": 0.5, "Y": 0.5, "rsd": 0.06}, seed=0)


def test_a_yield_is_found_though_the_substrate_runs_out(culture):
    laplace = amle.fit(*culture, "laplace")
    fit = amle.fit(*culture, "particle-em")
    assert fit.converged
    for name, value in laplace.estimates.items():
        assert fit.estimates[name] == pytest.approx(value, abs=0.5 * laplace.stderr[name])


def test_an_em_that_cannot_move_says_so(culture, monkeypatch):
    """With the biomass held still, no yield but the first can use up the substrate."""
    monkeypatch.setattr(balances, "_by_preference", lambda *_: np.arange(2))
    fit = amle.fit(*culture, "particle-em")
    assert not fit.converged and any("EM stalled" in text for text in fit.warnings)
