"""Models of the reference data sets, and the answers that they should give."""

from amle.models import cstr

import amle

CSTR = ("a", "b", "ER", "kref")
# Estimates, standard errors and intensities on cstr.csv, from fits that share no code with this package.
CSTR_ANSWERS = {
    "amle": ((1.6295, 0.4866, 8.5212, 0.44703), (0.359, 0.0798, 0.166, 0.0100), (3.597e-3, 3.954)),
    "laplace": ((1.6086, 0.4999, 8.3871, 0.44845), (0.357, 0.0803, 0.165, 0.0101), (3.669e-3, 4.080)),
    "ekf": ((1.6266, 0.4957, 8.391, 0.44874), (0.354, 0.0789, 0.163, 0.0100), (3.589e-3, 4.036)),
}

reactor = cstr.model


def nile(intensity=None, variance=None, **options):
    m = amle.Model("nile", time_unit="year", **options)
    level = m.disturbance("level", intensity=intensity)
    m.measure("volume", level, variance=variance)
    return m


def refinery(variance=None, factor=1.0, **bounds):
    m = amle.Model("refinery")
    b, a = m.parameter("b", 0.022 * factor, **bounds), m.parameter("a", -0.2 / factor)
    x = m.state("x")
    m.ode(x, -b * x + a * m.input("Reflux"))
    m.measure("Tray47", x, variance=variance)
    return m


def pinene(variance=1.0):
    m = amle.Model("pinene")
    p1, p2, p3, p4, p5 = (m.parameter(f"p{i}", 1e-4, lower=0) for i in range(1, 6))
    y = [m.state(f"y{i}", initial=100 * (i == 1)) for i in range(1, 6)]
    rates = [-(p1 + p2) * y[0], p1 * y[0], p2 * y[0] - (p3 + p4) * y[2] + p5 * y[4], p3 * y[2], p4 * y[2] - p5 * y[4]]
    for i, (state, rate) in enumerate(zip(y, rates), 1):
        m.ode(state, rate, intensity=0)
        m.measure(f"y{i}", state, variance=variance)
    return m


def gasoil(variance=1.0):
    m = amle.Model("gasoil")
    p1, p2, p3 = (m.parameter(f"p{i}", 1.0, lower=0) for i in range(1, 4))
    y1, y2 = m.state("y1", initial=1), m.state("y2", initial=0)
    m.ode(y1, -(p1 + p3) * y1**2, intensity=0)
    m.ode(y2, p1 * y1**2 - p2 * y2, intensity=0)
    m.measure("y1", y1, variance=variance)
    m.measure("y2", y2, variance=variance)
    return m


ARMADILLO = {
    "Ro": (0.017593, 0.00093),
    "Ri": (0.001984, 0.000075),
    "Cw": (169.60, 7.7),
    "Ci": (18.946, 0.77),
    "Tw0": (26.595, 0.13),
}


def armadillo(factors=(2, 0.5, 2, 0.5)):
    m = amle.Model("armadillo", time_unit="day")
    outside, heat = m.input("T_ext", hold="linear"), m.input("P_hea", hold="linear")
    Ro, Ri, Cw, Ci = (m.parameter(k, ARMADILLO[k][0] * x, lower=0) for k, x in zip(ARMADILLO, factors))
    Tw = m.state("Tw", initial=amle.Normal(m.parameter("Tw0", 25.0), 0.1))
    Ti = m.state("Ti", initial=amle.Normal(26.7, 0.1))
    m.ode(Tw, ((outside - Tw) / Ro + (Ti - Tw) / Ri) / Cw)
    m.ode(Ti, ((Tw - Ti) / Ri + heat) / Ci, intensity=0)
    m.measure("T_int", Ti)
    return m


def tanks(root=lambda x: amle.sqrt(amle.fmax(x, 1e-6))):
    m = amle.Model("tanks", time_unit="s")
    k1, k3, k4 = (m.parameter(k, x, lower=0) for k, x in (("k1", 0.05), ("k3", 0.05), ("k4", 0.04)))
    x1, x2 = m.state("x1", guess=5), m.state("x2")
    m.ode(x1, -k1 * root(x1) + k4 * m.input("u"))
    m.ode(x2, k1 * root(x1) - k3 * root(x2))
    m.measure("y", x2)
    return m


def tclab(variance=1.0, ambient=22.2):
    m = amle.Model("tclab", time_unit="s")
    guesses = {"Ua": 0.05, "Ub": 0.015, "CpH": 7.0, "CpS": 0.3}
    Ua, Ub, CpH, CpS = (m.parameter(name, guess, lower=0) for name, guess in guesses.items())
    TH, TS = m.state("TH", initial=ambient), m.state("TS", initial=ambient)
    m.ode(TH, (Ua * (ambient - TH) + Ub * (TS - TH) + 0.032 * m.input("Q1")) / CpH, intensity=0)
    m.ode(TS, Ub * (TH - TS) / CpS, intensity=0)
    m.measure("T1", TS, variance=variance)
    return m


ROBERTSON = {"k1": 0.04, "k2": 3e7, "k3": 1e4}


def robertson(factor=0.5):
    m = amle.Model("robertson")
    k1, k2, k3 = (m.parameter(name, factor * value, lower=0) for name, value in ROBERTSON.items())
    A, B, C = m.state("A", initial=1), m.state("B", initial=0), m.state("C", initial=0)
    m.ode(A, -k1 * A + k3 * B * C, intensity=0)
    m.ode(B, k1 * A - k3 * B * C - k2 * B**2, intensity=0)
    m.ode(C, k2 * B**2, intensity=0)
    for name, state, sd in (("A", A, 2e-3), ("B", B, 2e-7), ("C", C, 2e-3)):
        m.measure(name, state, variance=sd**2)
    return m


def decay(rate=0.5, intensity=None, variance=0.04, initial=None, **options):
    """An Ornstein-Uhlenbeck process."""
    m = amle.Model("decay")
    x = m.state("x", initial=initial)
    m.ode(x, -m.parameter("k", rate, **options) * x, intensity=intensity)
    m.measure("y", x, variance=variance)
    return m
