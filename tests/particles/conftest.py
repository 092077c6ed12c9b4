"""A linear model with gaps, and its exact answers from the joint normal law of states and measurements."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import amle
from amle.estimators.particles.grid import Path
from amle.estimators.particles.sampler import Sampler
from amle.problem.binding import read_tables
from amle.problem.problem import Problem
from amle.symbolic.model import system_of


class Linear:
    """x' = a x + b u + w and y = x + v, from x ~ N(0, 1), with a quarter of y missing, but never the first."""

    truth = {"a": 0.8, "b": 1.0, "Q[x]": 0.3, "R[y]": 0.4}

    def __init__(self, rows=60):
        rng = np.random.default_rng(0)
        design = {"time": np.arange(rows), "u": rng.standard_normal(rows)}
        design["y"] = np.where(rng.random(rows) < 0.25, np.nan, 1.0)
        design["y"][0] = 1.0
        self.data = amle.simulate(self.model(), design, self.truth, seed=0)
        self.y = self.data["y"].to_numpy()
        self.seen = np.flatnonzero(~np.isnan(self.y))

    @staticmethod
    def model(noise=None):
        m = amle.Model("linear", dt=1)
        x = m.state("x", initial=amle.Normal(0, 1))
        m.step(x, m.parameter("a", 0.5) * x + m.parameter("b", 0.5) * m.input("u"))
        m.measure("y", x, noise=noise)
        return m

    def law(self, values):
        """The states' mean and covariance before any measurement."""
        a, b, Q, _ = values
        lag = np.subtract.outer(*[np.arange(len(self.y))] * 2)
        carry = np.tril(a ** np.abs(lag))
        noise = np.append(1, np.full(len(lag) - 1, Q))
        return carry @ np.append(0, b * self.data["u"][:-1]), carry * noise @ carry.T

    def loglik(self, values):
        mean, P = self.law(values)
        S = P[np.ix_(self.seen, self.seen)] + values[3] * np.eye(len(self.seen))
        return multivariate_normal(mean[self.seen], S).logpdf(self.y[self.seen])

    def given(self, values, last=np.inf):
        """The states' mean and covariance, given the measurements up to row `last`."""
        (mean, P), seen = self.law(values), self.seen[self.seen <= last]
        gain = P[:, seen] @ np.linalg.inv(P[np.ix_(seen, seen)] + values[3] * np.eye(len(seen)))
        return mean + gain @ (self.y - mean)[seen], P - gain @ P[seen]

    @property
    def values(self):
        return np.array(list(self.truth.values()))

    @property
    def problem(self):
        system = system_of(self.model())
        return Problem(system, read_tables(system, self.data))

    def sampler(self, particles, seed=0, residual=False):
        rough = Path(np.arange(len(self.y)), np.zeros((len(self.y), 1)))
        return Sampler(self.problem, self.values, [rough], np.ones(1), particles, seed, residual)


@pytest.fixture(scope="session")
def linear():
    return Linear()


@pytest.fixture(scope="session")
def longer():
    """Enough rows to tell Q from R. In the shorter record, R is within a standard error of zero."""
    return Linear(200)
