"""Our filter and smoothers against those of the `particles` package, on the cosine model, one thread each.

    python benchmarks/particles_peer.py PYTHON

PYTHON is the interpreter of an environment with `particles`, which needs NumPy 1. This file runs there too.
Both sides use a bootstrap filter with systematic resampling below half the particles. The peer draws N
backward paths, by its linear-time Metropolis sampler and by its exact quadratic one. We draw as many paths
with more Metropolis moves, and sum over all pairs.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"))

import numpy as np  # noqa: E402

SIZES, KINDS = (150, 1000), ("filter", "filter and backward paths", "filter and quadratic smoother")
REPEATS = {150: 12, 1000: 6}
AGREE = 5.0  # Monte Carlo standard errors of the difference

Pass = Callable[[int, str], tuple[float, Any]]  # the log-likelihood and the states' mean absolute value


def ours(data: Any) -> Pass:
    from amle.models import cosine

    from amle.estimators.particles.grid import Path as StatePath
    from amle.estimators.particles.sampler import Sampler
    from amle.filters.particle_smoothing import backward, pairwise
    from amle.problem.binding import read_tables
    from amle.problem.problem import Problem
    from amle.symbolic.model import system_of

    system = system_of(cosine.model())
    problem = Problem(system, read_tables(system, data), guess=cosine.TRUTH)
    settings = problem.settings(problem.guess, 0)
    rough = StatePath(np.zeros(1), np.zeros((1, 1)))
    samplers = {size: Sampler(problem, problem.guess, [rough], np.ones(1), size, 0) for size in SIZES}

    def once(size: int, kind: str) -> tuple[float, Any]:
        filtered = samplers[size].filter(samplers[size].experiments[0], settings)
        if kind == KINDS[1]:
            return filtered.logliks.sum(), np.abs(backward(filtered, size, samplers[size].rng)).mean(axis=(1, 2))
        weights = filtered.weights if kind == KINDS[0] else pairwise(filtered).weights
        return filtered.logliks.sum(), (np.abs(filtered.x[:, 0]) * weights).sum(axis=1)

    return once


def theirs(data: Any) -> Pass:
    import particles
    from particles import distributions, state_space_models

    a, b, c, Q, R = data["truth"]

    class Cosine(state_space_models.StateSpaceModel):
        def PX0(self) -> Any:
            return distributions.Normal()

        def PX(self, t: int, before: Any) -> Any:
            return distributions.Normal(a * before + b * data["u"][t - 1], Q**0.5)

        def PY(self, t: int, before: Any, x: Any) -> Any:
            return distributions.Normal(c * np.cos(x), R**0.5)

    def once(size: int, kind: str) -> tuple[float, Any]:
        model = state_space_models.Bootstrap(ssm=Cosine(), data=data["y"])
        run = particles.SMC(fk=model, N=size, store_history=True)
        run.run()
        if kind == KINDS[0]:
            return run.logLt, np.array([np.abs(x) @ w.W for x, w in zip(run.hist.X, run.hist.wgts)])
        sample = run.hist.backward_sampling_mcmc if kind == KINDS[1] else run.hist.backward_sampling_ON2
        return run.logLt, np.abs(sample(size)).mean(axis=1)

    np.random.seed(0)  # noqa: NPY002 (the peer draws from the global generator)
    return once


def measure(once: Pass) -> dict[str, list[list[float]]]:
    """For each case, a row a repeat: seconds, log-likelihood, and the mean |x| in each tenth of the rows."""
    found: dict[str, list[list[float]]] = {}
    for kind in KINDS:
        once(SIZES[0], kind)  # compiles
        for size in SIZES:
            for _ in range(REPEATS[size]):
                began = time.perf_counter()
                loglik, means = once(size, kind)
                row = [time.perf_counter() - began, float(loglik), *means.reshape(10, -1).mean(axis=1).tolist()]
                found.setdefault(f"{kind}, {size} particles", []).append(row)
    return found


def main(python: str) -> None:
    from amle.models import cosine

    import amle

    data = amle.simulate(cosine.study(), seed=0)
    sent = json.dumps({"u": data["u"].tolist(), "y": data["y"].tolist(), "truth": list(cosine.TRUTH.values())})
    reply = subprocess.run([python, __file__, "--peer"], input=sent, stdout=subprocess.PIPE, text=True, check=True)
    peer, own = json.loads(reply.stdout), measure(ours(data))
    for case in own:
        a, b = np.array(own[case])[:, 1:], np.array(peer[case])[:, 1:]
        error = np.sqrt((a.var(axis=0, ddof=1) + b.var(axis=0, ddof=1)) / len(a))
        if np.any(np.abs(a.mean(axis=0) - b.mean(axis=0)) > AGREE * error):
            sys.exit(f"The answers differ for {case}: {a.mean(axis=0)} against {b.mean(axis=0)}.")
    print("Log-likelihoods and state means agree within Monte Carlo error. Median times:")
    for case in own:
        a, b = (1e3 * np.median(np.array(side[case])[:, 0]) for side in (own, peer))
        print(f"{case:48} amle {a:8.2f} ms   particles {b:9.2f} ms   ratio {b / a:6.1f}")


if __name__ == "__main__":
    if sys.argv[1:] == ["--peer"]:
        print(json.dumps(measure(theirs(json.load(sys.stdin)))))
    elif len(sys.argv) == 2:
        main(sys.argv[1])
    else:
        sys.exit(__doc__)
