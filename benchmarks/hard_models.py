"""Models that are hard to fit from poor guesses, each with an experiment and its true values.

A builder takes a function that gives each parameter's guess from its true value.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

import amle

Guess = Callable[[float], float]


def parameters(m: amle.Model, guess: Guess, **truth: float) -> list:
    return [m.parameter(name, guess(value), lower=0) for name, value in truth.items()]


def robertson(guess: Guess) -> amle.Study:
    """Stiff, with rate constants nine decades apart."""
    m = amle.Model("robertson")
    k1, k2, k3 = parameters(m, guess, k1=0.04, k2=3e7, k3=1e4)
    A, B, C = m.state("A", initial=1), m.state("B", initial=0), m.state("C", initial=0)
    for name, state, rate in zip("ABC", (A, B, C), (k3 * B * C - k1 * A, k1 * A - k3 * B * C - k2 * B**2, k2 * B**2)):
        m.ode(state, rate, intensity=0)
        m.measure(name, state)
    return amle.Study(m, np.append(0, np.logspace(-4, 5, 28)), {"R[A]": 1e-4, "R[B]": 2.5e-13, "R[C]": 1e-4})


def enzyme(guess: Guess) -> amle.Study:
    """Stiff, with a hidden complex, and an enzyme that decays."""
    m = amle.Model("enzyme")
    on, cat, decay = parameters(m, guess, on=30.0, cat=20.0, decay=0.3)
    S, E = m.state("S", initial=m.input("S0")), m.state("E", initial=0.02)
    ES, P = m.state("ES", initial=0), m.state("P", initial=0)
    binding = on * S * E - 5 * ES
    m.ode(S, -binding, intensity=0)
    m.ode(E, cat * ES - binding - decay * E, intensity=0)
    m.ode(ES, binding - cat * ES, intensity=0)
    m.ode(P, cat * ES, intensity=0)
    m.measure("P", P)
    return amle.Study(m, [{"time": np.linspace(0, 20, 14), "S0": S0} for S0 in (0.5, 3.0)], {"R[P]": 1e-4})


def predator_prey(guess: Guess) -> amle.Study:
    """Oscillating, as a plain ODE."""
    m = amle.Model("predator_prey")
    a, b, c, d = parameters(m, guess, a=1.1, b=0.4, c=0.1, d=0.4)
    x, y = m.state("x", initial=8), m.state("y", initial=4)
    m.ode(x, (a - b * y) * x, intensity=0)
    m.ode(y, (c * x - d) * y, intensity=0)
    m.measure("x", x)
    m.measure("y", y)
    return amle.Study(m, np.linspace(0, 30, 31), {"R[x]": 0.09, "R[y]": 0.04})


def brusselator(guess: Guess) -> amle.Study:
    """A limit cycle, of which one state is hidden."""
    m = amle.Model("brusselator")
    a, b, k = parameters(m, guess, a=1.0, b=2.6, k=1.0)
    x, y = m.state("x", initial=1.5), m.state("y", initial=1.0)
    m.ode(x, a - (b + 1) * x + k * x**2 * y, intensity=0)
    m.ode(y, b * x - k * x**2 * y, intensity=0)
    m.measure("x", x)
    return amle.Study(m, np.linspace(0, 25, 51), {"R[x]": 0.005})


def igniting_batch(guess: Guess) -> amle.Study:
    """A cooled batch that runs away, as a plain ODE."""
    m = amle.Model("igniting_batch")
    k, E, heat, cooling = parameters(m, guess, k=0.03, E=6.0, heat=120.0, cooling=0.08)
    c, T = m.state("c", initial=1), m.state("T", initial=320)
    rate = k * amle.exp(1000 * E * (1 / 330 - 1 / T)) * c
    m.ode(c, -rate, intensity=0)
    m.ode(T, heat * rate - cooling * (T - 320), intensity=0)
    m.measure("c", c)
    m.measure("T", T)
    return amle.Study(m, np.linspace(0, 40, 41), {"R[c]": 4e-4, "R[T]": 1.0})


def igniting_tank(guess: Guess) -> amle.Study:
    """A disturbed stirred tank that a warmer coolant lights, and a colder one puts out."""
    m = amle.Model("igniting_tank")
    k, E, heat, cooling = parameters(m, guess, k=1.0, E=8.75, heat=209.0, cooling=2.09)
    c, T = m.state("c", initial=0.88), m.state("T", initial=324.5)
    rate = k * amle.exp(1000 * E * (1 / 350 - 1 / T)) * c
    m.ode(c, 1 - c - rate)
    m.ode(T, 350 - T + heat * rate - cooling * (T - m.input("Tc")))
    m.measure("c", c, variance=1e-4)
    m.measure("T", T, variance=0.25)
    time = np.arange(0, 12.01, 0.1)
    design = {"time": time, "Tc": np.select([time < 2, time < 8], [300.0, 310.0], 295.0)}
    return amle.Study(m, design, {"Q[c]": 1e-4, "Q[T]": 1.0})


def monod(guess: Guess) -> amle.Study:
    """Growth that stops sharply when the substrate runs out, with the intensities left free."""
    m = amle.Model("monod")
    mu, K, Y = parameters(m, guess, mu=0.5, K=1.5, Y=0.4)
    X, S = m.state("X", initial=0.1), m.state("S", initial=10)
    growth = mu * S / (K + S) * X
    m.ode(X, growth)
    m.ode(S, -growth / Y)
    m.measure("X", X)
    m.measure("S", S)
    return amle.Study(m, np.linspace(0, 12, 19), {"Q[X]": 0, "Q[S]": 0, "R[X]": 2.5e-3, "R[S]": 0.01})


def overflow(guess: Guess) -> amle.Study:
    """Uptake beyond a capacity overflows into a product: a kink, which the path crosses."""
    m = amle.Model("overflow")
    uptake, capacity, Y, Yp = parameters(m, guess, uptake=1.5, capacity=0.6, Y=0.45, Yp=0.4)
    X, S, P = m.state("X", initial=0.5), m.state("S", initial=12), m.state("P", initial=0)
    q = uptake * S / (3 + S)
    oxidised = amle.fmin(q, capacity)
    m.ode(X, Y * oxidised * X)
    m.ode(S, 0.6 - q * X, intensity=0)
    m.ode(P, Yp * (q - oxidised) * X, intensity=0)
    for name, state in zip("XSP", (X, S, P)):
        m.measure(name, state)
    return amle.Study(m, np.linspace(0, 14, 22), {"Q[X]": 1e-3, "R[X]": 2.5e-3, "R[S]": 0.02, "R[P]": 2.5e-3})


def runs_out(guess: Guess) -> amle.Study:
    """A reactant of an order below 1, which is gone in a finite time."""
    m = amle.Model("runs_out")
    k, n, k2 = parameters(m, guess, k=0.25, n=0.4, k2=0.15)
    A, B = m.state("A", initial=1), m.state("B", initial=0)
    m.ode(A, -k * A**n, intensity=0)
    m.ode(B, k * A**n - k2 * B, intensity=0)
    m.measure("A", A)
    m.measure("B", B)
    return amle.Study(m, np.linspace(0, 12, 17), {"R[A]": 1e-4, "R[B]": 1e-4})


def seeded_growth(guess: Guess) -> amle.Study:
    """Logistic growth from a seed that is a thousandth of the noise."""
    m = amle.Model("seeded_growth")
    mu, K, seed = parameters(m, guess, mu=0.8, K=5.0, seed=1e-4)
    x = m.state("x", initial=seed)
    m.ode(x, mu * x * (1 - x / K), intensity=0)
    m.measure("x", x)
    return amle.Study(m, np.linspace(0, 24, 25), {"R[x]": 0.01})


def epidemic(guess: Guess) -> amle.Study:
    """Autocatalysis with a hidden reactant, and the intensities left free."""
    m = amle.Model("epidemic")
    b, g = parameters(m, guess, b=2.2e-3, g=0.45)
    A, B = m.state("A", initial=762), m.state("B", initial=1)
    m.ode(A, -b * A * B)
    m.ode(B, (b * A - g) * B)
    m.measure("B", B)
    return amle.Study(m, np.arange(0, 14.1, 0.7), {"Q[A]": 0, "Q[B]": 0, "R[B]": 100.0})


def tanks(guess: Guess) -> amle.Study:
    """Two draining tanks, of which the first is hidden and disturbed."""
    m = amle.Model("tanks")
    k1, k2 = parameters(m, guess, k1=0.3, k2=0.5)
    h1, h2 = m.state("h1", initial=2.0), m.state("h2", initial=1.0)
    m.ode(h1, m.input("feed") - k1 * amle.sqrt(h1))
    m.ode(h2, k1 * amle.sqrt(h1) - k2 * amle.sqrt(h2), intensity=0)
    m.measure("h2", h2)
    time = np.arange(0, 80.1, 2.0)
    design = pd.DataFrame({"time": time, "feed": np.where(time // 20 % 2, 0.3, 0.7)})
    return amle.Study(m, design, {"Q[h1]": 5e-3, "R[h2]": 4e-4})


MODELS = [
    robertson, enzyme, predator_prey, brusselator, igniting_batch, igniting_tank, monod, overflow, runs_out,
    seeded_growth, epidemic, tanks,
]  # fmt: skip
