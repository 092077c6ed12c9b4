"""Implicit models, each of which has a twin that is solved by hand."""

import numpy as np

import amle

TIMES = np.linspace(0, 12, 41)
FEED = {"time": TIMES, "feed": np.where((TIMES > 3) & (TIMES < 8), 2.0, 0.5)}


def dimer(implicit, intensity=0.0):
    """A monomer in equilibrium with its dimer, of which only the monomer reacts. The feed also shifts K."""
    m = amle.Model("dimer")
    feed = m.input("feed")
    k = m.parameter("k", 0.8, lower=0)
    K = m.parameter("K", 1.5, lower=0) * (1 + 0.2 * feed)
    total = m.state("total", initial=1.0)
    product = m.state("product", initial=amle.Unknown(0.2))
    if implicit:
        free = m.algebraic("free", guess=0.3, lower=0)
        paired = m.algebraic("paired", lower=0)
        m.equation(free + 2 * paired == total)
        m.equation(paired - K * free**2)
    else:
        free = (amle.sqrt(1 + 8 * K * total) - 1) / (4 * K)
        paired = K * free**2
    m.ode(total, feed - 0.3 * total - k * free, intensity=intensity(m, free) if callable(intensity) else intensity)
    m.ode(product, k * free - 0.5 * product, intensity=0)
    m.measure("dimer", paired, variance=4e-4)
    m.measure("product", product, variance=4e-4)
    return m


def tanks(intensities, **options):
    """Two linear tanks with a recycle, which start at rest."""
    m = amle.Model("tanks", **options)
    feed = m.input("feed")
    k = m.parameter("k", 0.8, lower=0)
    first = m.state("first", initial="steady")
    second = m.state("second", initial="steady")
    rates = feed - (0.5 + k) * first + 0.3 * second, k * first - 0.6 * second
    for state, rate, intensity in zip((first, second), rates, intensities):
        if "dt" in options:
            m.step(state, state + options["dt"] * rate, variance=intensity)
        else:
            m.ode(state, rate, intensity=intensity)
    m.measure("first", first, variance=1e-3)
    m.measure("second", second, variance=1e-3)
    return m


RATES = {"k1": 1.2, "k2": 0.5, "k3": 0.2, "E": 4.0}


def balances(A, B, C, tau, T, k1, k2, k3, E, exp=amle.exp):
    """Van de Vusse's reactions in a stirred tank: A -> B -> C, and 2 A -> D."""
    heat = exp(-1000 * E * (1 / T - 1 / 350))
    return [
        (2 - A) / tau - k1 * heat * A - 2 * k3 * A**2,
        -B / tau + k1 * heat * A - k2 * B**1.5,
        -C / tau + k2 * B**1.5,
    ]


def stirred_tank(variance=4e-4):
    m = amle.Model("steady tank")
    inputs = m.input("tau", unit="min"), m.input("T", unit="K")
    constants = [m.parameter(name, value / 2, lower=0) for name, value in RATES.items()]
    species = [m.algebraic(name, guess=0.5, lower=0, unit="mol/L") for name in "ABC"]
    for balance in balances(*species, *inputs, *constants):
        m.equation(balance)
    m.measure("A", species[0], variance=variance)
    m.measure("B", species[1], variance=variance)
    return m


def operating_points(count):
    rng = np.random.default_rng(0)
    return {"tau": rng.uniform(0.2, 5, count), "T": rng.uniform(320, 380, count)}
