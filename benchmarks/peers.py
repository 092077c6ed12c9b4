"""Ours against TMB, pykalman and particles: python benchmarks/peers.py PYTHON [CSTR.csv]

PYTHON is the interpreter of an environment with pykalman and particles; this file runs there too. Without a
file, the reactor's data are simulated. Every side gets one thread and the same start, and counts its best time.
"""

from timing import best_of  # isort: skip

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent
NAMES = ["a", "b", "ER", "kref"]
START = {"Q[CA]": 1e-3, "Q[T]": 1.0}
A = np.array([[0.9, 0.1, 0.0], [-0.1, 0.8, 0.1], [0.0, 0.2, 0.7]])
H, EM_STEPS = np.eye(3)[1:], 3


def agree(condition, what):
    if not condition:
        sys.exit(f"The answers differ ({what}), so the times mean nothing.")


def report(what, ours, theirs, peer):
    print(f"{what:34} {ours:9.4f} s   {peer:22} {theirs:8.3f} s   ratio {theirs / ours:6.1f}", flush=True)


def against_tmb(path, folder):
    import pandas as pd
    from amle.models import cstr

    import amle

    shutil.copy(HERE / "tmb/cstr.cpp", folder)
    output = subprocess.run(
        ["Rscript", HERE / "tmb/fit.R", path], cwd=folder, capture_output=True, text=True, check=True
    )
    lines = [line.split()[1:] for line in output.stdout.splitlines() if line.startswith("result")]
    tmb = {name: min([float(x) for x in line[1:]] for line in lines if line[0] == name) for name, *_ in lines}
    model, data = cstr.model(), pd.read_csv(path)
    # AMLE is another estimator, known to be biased by most of a standard error.
    for method, peer, within in (("laplace", "laplace", 0.25), ("amle", "ekf", 1.25), ("ekf", "ekf", 0.15)):
        options = {"solver": "gauss-newton"} if method == "amle" else {}
        seconds, fit = best_of(15, lambda m=method, o=options: amle.fit(model, data, m, guess=START, **o))
        estimates, errors = np.reshape(tmb[peer][1:], (2, 4))
        agree(np.all(np.abs([fit.estimates[x] for x in NAMES] - estimates) < within * errors), method)
        agree(np.allclose([fit.stderr[x] for x in NAMES], errors, rtol=0.1), f"{method}, standard errors")
        report(" by ".join([method, *options.values()]), seconds, tmb[peer][0], f"TMB {peer}")
    command = [sys.executable, "-m", "amle", "fit", HERE.parent / "models/cstr.py", path, "--method", "laplace"]
    seconds = best_of(3, lambda: subprocess.run(command, check=True, capture_output=True))[0]
    report("new process to printed intervals", seconds, tmb["compile"][0] + tmb["ekf"][0], "TMB compile and ekf")
    seconds = best_of(3, lambda: subprocess.run([*command[:3], "--help"], check=True, capture_output=True))[0]
    print(f"{'amle --help':34} {seconds:9.4f} s")


def against_pykalman(python):
    """Plain EM for full Q and R, on 2,000 rows of a linear model with three states and two outputs."""
    import amle
    from amle.estimators.extended_em import update
    from amle.estimators.gaussian.engine import path_of
    from amle.estimators.gaussian.kalman import ExtendedKalman

    m = amle.Model(dt=1)
    x = [m.state(name, initial=amle.Normal(0, 1)) for name in "abc"]
    for state, row in zip(x, A):
        m.step(state, sum(a * other for a, other in zip(row, x)), variance=amle.Unknown(0.3))
    for name, state in zip("yz", x[1:]):
        m.measure(name, state, variance=amle.Unknown(0.2))
    data = amle.simulate(m, np.arange(2000), seed=0)
    solution, likelihood = (amle.fit(m, data, "ekf", covariance="full", max_iterations=1)._solution, ExtendedKalman())
    start = likelihood.solve(path_of(solution).changed(values=np.r_[np.ones(5), np.zeros(4)]))

    def iterate():
        point = likelihood.at(start.values, start)
        for _ in range(EM_STEPS):
            point = update(likelihood, point)
        return point.settings[0]

    seconds, found = best_of(9, iterate)
    rows = json.dumps(data[["y", "z"]].to_numpy().tolist())
    theirs, Q, R = json.loads(subprocess.check_output([python, __file__, "--pykalman"], input=rows, text=True))
    agree(np.allclose(found.Q, Q, atol=1e-8) and np.allclose(found.R, R, atol=1e-8), "EM")
    report("extended-em, one EM update", seconds / EM_STEPS, theirs / EM_STEPS, "pykalman")


def pykalman_side():
    from pykalman import KalmanFilter

    y, unknown = np.array(json.load(sys.stdin)), ["transition_covariance", "observation_covariance"]
    known = {"initial_state_mean": np.zeros(3), "initial_state_covariance": np.eye(3), "em_vars": unknown}
    seconds, found = best_of(3, lambda: KalmanFilter(A, H, np.eye(3), np.eye(2), **known).em(y, n_iter=EM_STEPS))
    print(json.dumps([seconds, *(getattr(found, name).tolist() for name in unknown)]))


def main(python, path=None):
    from amle.models import cstr

    import amle

    with tempfile.TemporaryDirectory() as folder:
        if path is None:
            path = Path(folder) / "cstr.csv"
            amle.simulate(cstr.study(), seed=0).to_csv(path, index=False)
        against_tmb(Path(path).resolve(), folder)
    against_pykalman(python)
    subprocess.run([sys.executable, HERE / "particles_peer.py", python], check=True)


if __name__ == "__main__":
    if sys.argv[1:] == ["--pykalman"]:
        pykalman_side()
    else:
        main(*sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)
