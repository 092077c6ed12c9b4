"""Tanks in series, against SciPy's least squares on CVODES' sensitivities: python benchmarks/large.py [TANKS...]

Both sides' times include declaring the model. Ours also includes the default intervals.
"""

from timing import best_of, peak_megabytes  # isort: skip

import sys

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import amle

TIMES = np.round(np.arange(0, 20.01, 0.2), 9)
FEED = 1.0 + (TIMES % 8 < 4)
HELD = 20  # rows, between the feed's steps
MOST_DISTURBED = 50  # tanks; a disturbance costs as the cube of their number


def rates(c, feed, k, D):
    return [D * (above - own) - k * own**2 for above, own in zip([feed, *c], c)]


def measurements(n, kick=0.0):
    """The first tank is kicked at each row."""
    rng = np.random.default_rng(0)
    path = [np.zeros(n)]
    for feed in FEED[:-1]:
        step = solve_ivp(
            lambda _, c, u: rates(c, u, 0.6, n), (0, 0.2), path[-1], "LSODA", args=(feed,), rtol=1e-8, atol=1e-10
        )
        path.append(step.y[:, -1] + kick * rng.normal() * np.eye(n)[0])
    seen = np.array(path)[:, [n // 2, -1]] + rng.normal(0, 0.01, (len(TIMES), 2))
    return {"time": TIMES, "feed": FEED, "middle": seen[:, 0], "outlet": seen[:, 1]}


def ours(n, data, disturbed=False):
    m = amle.Model("tube")
    c = [m.state(f"c{i}", initial=0) for i in range(n)]
    slopes = rates(c, m.input("feed"), m.parameter("k", 0.3, lower=0), m.parameter("D", n / 2, lower=0))
    for i in range(n):
        m.ode(c[i], slopes[i], intensity=None if disturbed and i == 0 else 0)
    m.measure("middle", c[n // 2])
    m.measure("outlet", c[-1])
    fit = amle.fit(m, data, progress=False)
    if not fit.converged:
        sys.exit(f"The fit of {n} tanks did not converge.")
    return fit.intervals().loc[["k", "D"]]


def baseline(n, data):
    c, p, values = ca.SX.sym("c", n), ca.SX.sym("p", 3), ca.MX.sym("values", 2)
    system = {"x": c, "p": p, "ode": ca.vertcat(*rates(ca.vertsplit(c), *ca.vertsplit(p)))}
    stretch = ca.integrator("stretch", "cvodes", system, 0, TIMES[1 : HELD + 1], {"reltol": 1e-7, "abstol": 1e-9})
    parts = [ca.MX.zeros(n, 1)]
    for feed in FEED[:-1:HELD]:
        parts.append(stretch(x0=parts[-1][:, -1], p=ca.vertcat(feed, values))["xf"])
    path = ca.horzcat(*parts)
    errors = ca.vertcat(path[n // 2, :].T - data["middle"], path[-1, :].T - data["outlet"])
    residuals = ca.Function("residuals", [values], [errors])
    slopes = ca.Function("slopes", [values], [ca.jtimes(errors, values, ca.DM.eye(2))])
    start = [0.3, n / 2]
    return least_squares(lambda x: residuals(x).full().ravel(), start, lambda x: slopes(x).full(), (0, np.inf)).x


def compare(n):
    data = measurements(n)
    theirs, expected = best_of(2, lambda: baseline(n, data))
    seconds, table = best_of(2, lambda: ours(n, data))
    # We weigh the two outputs by their own variances, and the baseline weighs them alike.
    if np.any(np.abs(table["estimate"] - expected) > 0.25 * table["stderr"]):
        sys.exit("The answers differ, so the times mean nothing.")
    memory = f"{peak_megabytes():.0f} MB so far"
    print(f"{n} tanks: {seconds:.2f} s, CVODES {theirs:.2f} s, ours over theirs {seconds / theirs:.2f}; {memory}")
    if n <= MOST_DISTURBED:
        kicked = measurements(n, 0.05)
        seconds = best_of(2, lambda: ours(n, kicked, disturbed=True))[0]
        print(f"{n} tanks with a disturbance: {seconds:.2f} s, over that baseline {seconds / theirs:.1f}")


if __name__ == "__main__":
    for tanks in sys.argv[1:] or (50, 200):
        compare(int(tanks))
