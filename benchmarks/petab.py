"""Published problems, against SciPy's least squares on CVODES: python benchmarks/petab.py FOLDER... [--starts 11]

Each folder holds a PEtab problem. The first start is its published optimum. CVODES scores both sides' answers, and
a side succeeds within 0.1 of the published log-likelihood. Ours must also say that it has converged.
"""

from timing import best_of  # isort: skip

import argparse
import contextlib
import io

import casadi as ca
import numpy as np
from petab_problem import Problem
from scipy.optimize import least_squares

import amle

SAME = 0.1
CVODES = {
    "max_num_steps": 20000,
    "disable_internal_warnings": True,
    "show_eval_warnings": False,
    "enable_reverse": False,
}


def ours(problem, guess):
    m = amle.Model(problem.name)
    table = problem.parameters
    u = ca.vertcat(ca.SX(0, 1), *map(m.input, problem.inputs))
    limits = zip(table.index, guess, table["lowerBound"], table["upperBound"])
    p = ca.vertcat(*(m.parameter(name, value, lower=low, upper=high) for name, value, low, high in limits))
    starts = ca.substitute(problem.starts, ca.vertcat(problem.p, problem.u), ca.vertcat(p, u))
    x = [m.state(name, initial=start) for name, start in zip(problem.states, starts.nonzeros())]

    def restated(expressions):
        theirs = ca.vertcat(problem.t, problem.x, problem.p, problem.u)
        return ca.densify(ca.substitute(expressions, theirs, ca.vertcat(m.time, *x, p, u))).nonzeros()

    for state, rate in zip(x, restated(problem.rates)):
        m.ode(state, rate, intensity=0)
    for name, output in problem.outputs.items():
        value, sd = restated(ca.vertcat(*output))
        m.measure(name, value, variance=sd**2)
    runs = []
    for name, rows in problem.measurements.groupby("simulationConditionId", sort=False):
        rows = rows.assign(replicate=rows.groupby(["time", "column"]).cumcount())
        wide = rows.pivot(index=["time", "replicate"], columns="column", values="measurement").droplevel(1)
        runs.append(
            amle.Experiment(wide.reset_index(), name=name, start=0, conditions=problem.inputs.loc[name].to_dict())
        )
    fit = amle.fit(m, runs, progress=False)
    return [fit.estimates[name] for name in table.index], fit.converged


def misses(problem, p, tolerance):
    """Each measurement's miss over its sd, that sd, and whether the sd is estimated; for the expression `p`."""
    start = ca.Function("start", [problem.p, problem.u], [problem.starts])
    system = {"t": problem.t, "x": problem.x, "p": ca.vertcat(problem.p, problem.u), "ode": problem.rates}
    symbols = [problem.t, problem.x, problem.p, problem.u]
    outputs = {name: ca.Function(name, symbols, list(output)) for name, output in problem.outputs.items()}
    found = []
    is_estimated = []
    for name, rows in problem.measurements.groupby("simulationConditionId"):
        u = ca.DM(problem.inputs.loc[name].to_numpy(float))
        times = np.unique(rows["time"]).astype(float)
        accuracy = {"reltol": tolerance, "abstol": tolerance / 100}
        path = ca.integrator("path", "cvodes", system, 0.0, times, CVODES | accuracy)(
            x0=start(p, u), p=ca.vertcat(p, u)
        )
        states = ca.SX.sym("states", path["xf"].shape)
        own = []
        for time, column, y in rows[["time", "column", "measurement"]].to_numpy():
            value, sd = outputs[column](time, states[:, int(np.searchsorted(times, time))], problem.p, u)
            own.append(ca.horzcat((y - value) / sd, sd))
            is_estimated.append(not sd.is_constant())
        found.append(ca.Function("misses", [states, problem.p], [ca.vertcat(*own)])(path["xf"], p))
    both = ca.vertcat(*found)
    return both[:, 0], both[:, 1], np.flatnonzero(is_estimated).tolist()


def loglik(problem, values):
    p = ca.MX.sym("p", len(values))
    errors, sd, _ = misses(problem, p, 1e-10)
    return float(ca.Function("loglik", [p], [-ca.sum1(errors**2 + ca.log(2 * np.pi * sd**2)) / 2])(values))


def baseline(problem, guess):
    """SciPy's trust-region least squares in the parameters' logarithms."""
    table = problem.parameters
    z = ca.MX.sym("z", len(table))
    errors, sd, estimated = misses(problem, ca.exp(z), 1e-8)
    log_sd = ca.log(sd[estimated]) if estimated else ca.MX(0, 1)
    # The second group adds 2 log sd to the sum of squares. The third is zero, and only completes the sds' information.
    residuals = ca.vertcat(errors, ca.sqrt(2 * log_sd + 50), 0 * log_sd)
    rows = ca.jtimes(ca.vertcat(errors, ca.sqrt(2 * log_sd + 50), log_sd), z, ca.DM.eye(len(table)))
    values, slopes = ca.Function("values", [z], [residuals]), ca.Function("slopes", [z], [rows])

    def values_at(x):
        try:
            return values(x).full().ravel()
        except RuntimeError:
            return np.full(residuals.shape[0], np.inf)

    bounds = np.log(table[["lowerBound", "upperBound"]].to_numpy(float).T)
    found = least_squares(values_at, np.log(guess), lambda x: slopes(x).full(), bounds, ftol=1e-9, max_nfev=500)
    return np.exp(found.x), True


def attempt(tool, problem, seed, published):
    """Its time, or NaN if it does not succeed."""
    try:
        with contextlib.redirect_stderr(io.StringIO()):  # CasADi prints the inputs of an integration that fails
            seconds, (values, converged) = best_of(1, lambda: tool(problem, problem.start(seed)))
            return seconds if converged and loglik(problem, values) > published - SAME else np.nan
    except (RuntimeError, ValueError):
        return np.nan


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+")
    parser.add_argument("--starts", type=int, default=11)
    args = parser.parse_args()
    ratios = []
    for problem in map(Problem, args.folders):
        published = loglik(problem, problem.start(0))
        if not ratios:
            ours(problem, problem.start(0))  # loads the kernels
        times = np.array(
            [[attempt(tool, problem, seed, published) for tool in (ours, baseline)] for seed in range(args.starts)]
        )
        own = [a / b for a, b in times if np.isfinite(a + b)]
        ratios += own
        print(f"{problem.name}, published {published:.3f}: ours over theirs {np.exp(np.mean(np.log(own))):.2f}")
        for label, column in zip(("amle", "SciPy"), times.T):
            print(f"    {label:6}{np.isfinite(column).sum():3} succeed; seconds", *np.round(column, 1), flush=True)
    print(f"Geometric mean where both succeed: {np.exp(np.mean(np.log(ratios))):.2f}")


if __name__ == "__main__":
    main()
