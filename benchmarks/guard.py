"""A guard for changes that should move no result: record with one checkout, and compare with another.

    PYTHONPATH=OLD python benchmarks/guard.py record FILE
    python benchmarks/guard.py compare FILE [CASE...]

Every method and solver fits a few simulated models. Estimates must agree within 1e-6 of a standard error, and what
follows from them (states, intervals, residuals, predictions) within 1e-5 of its own spread. Particle methods are
random, so a change in rounding can send them another way; they must agree within their Monte Carlo noise.
A CASE is any part of a case's name.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from amle.models import cosine, cstr, fermenter

import amle

ESTIMATES, CONSEQUENCES = 1e-6, 1e-5
PARTICLE_NOISE = 0.5  # standard errors: several times the Monte Carlo error that particle-em stops at

Figures = dict[str, Any]


def reactor(minutes: float = 24) -> tuple[amle.Model, Any]:
    return cstr.model(), amle.simulate(cstr.study(), cstr.design(minutes), seed=1)


def series(noise: Any = None, variance: float | None = None, lower: float | None = None) -> tuple[amle.Model, Any]:
    """A -> B in two batches: a tied initial value, a prior, a switch in time, and a parameter for each batch."""
    m = amle.Model("series")
    k1 = m.parameter("k1", 0.5, lower=0, per_experiment=True)
    k2 = m.parameter("k2", 0.2, lower=0, prior=amle.Normal(0.2, 0.1))
    A = m.state("A", initial=m.parameter("A0", 1.0), lower=lower)
    B = m.state("B", initial=amle.Normal(0.05, 0.02))
    m.ode(A, -k1 * A**2 + amle.where(m.time > 4.2, 0.05, 0), intensity=0)
    m.ode(B, k1 * A**2 - k2 * B)
    m.measure("A", A, variance=variance, noise=noise)
    m.measure("B", B, variance=variance)
    truth = {"Q[B]": 1e-3} | ({} if variance else {"R[A]": 4e-4, "R[B]": 4e-4})
    designs = [{"time": np.linspace(0, 10, 41)}, {"time": np.linspace(0, 8, 25)}]
    return m, amle.simulate(m, designs, truth, seed=2)


def drifting(noise: Any = None, dt: float | None = None) -> tuple[amle.Model, Any]:
    """One disturbed state with an unknown start."""
    m = amle.Model("drifting")
    x = m.state("x", guess=2)
    m.ode(x, 0.5 - m.parameter("k", 0.4, lower=0) * x**2, intensity=amle.Unknown(0.02))
    m.measure("y", x, variance=0.01, noise=noise)
    m = m if dt is None else m.discretize(dt)
    return m, amle.simulate(m, np.arange(0, 30, 0.5), seed=3)


def built_in(module: Any, rows: int) -> tuple[amle.Model, Any]:
    return module.model(), amle.simulate(module.study(), seed=4).iloc[:rows]


def learned() -> tuple[amle.Model, Any]:
    m = amle.Model("learned", dt=1)
    x = m.state("x")
    m.step(x, amle.Learned(4))
    m.measure("y", x, variance=0.01)
    return m, drifting()[1].assign(time=np.arange(60))


CASES: dict[str, tuple[Callable[[], tuple[amle.Model, Any]], str, dict[str, Any]]] = {
    "reactor auto": (reactor, "auto", {}),
    "reactor paper": (partial(reactor, 64), "amle", {"knots": 80, "trace": "per-state"}),
    "reactor ekf": (reactor, "ekf", {}),
    "reactor ekf parameter": (reactor, "ekf", {"initial": "parameter"}),
    "reactor extended-em": (reactor, "extended-em", {}),
    "reactor starts": (reactor, "laplace", {"starts": 3}),
    "reactor unconverged": (reactor, "laplace", {"max_iterations": 1}),
    "series auto": (series, "auto", {}),
    "series ekf": (series, "ekf", {}),
    "series known variance": (partial(series, variance=4e-4), "amle", {"subdivide": 2}),
    "series bounded": (partial(series, lower=0.3), "laplace", {"max_iterations": 15}),
    "series student laplace": (partial(series, amle.StudentT()), "laplace", {}),
    "drifting student amle": (partial(drifting, amle.StudentT()), "amle", {"solver": "gauss-newton"}),
    "drifting discretised": (partial(drifting, dt=0.5), "laplace", {}),
    "drifting plain em": (drifting, "extended-em", {"accelerate": False}),
    "fermenter full": (partial(built_in, fermenter, 300), "extended-em", {"covariance": "full"}),
    "drifting particle-em": (drifting, "particle-em", {}),
    "drifting student particle-em": (partial(drifting, amle.StudentT(4)), "particle-em", {}),
    "cosine particle-em": (partial(built_in, cosine, 150), "particle-em", {"particles": 150}),
    "learned rbf-em": (learned, "rbf-em", {"particles": 100}),
}
for solver in ("ipopt", "cyipopt", "pyomo", "gauss-newton"):
    for method in ("amle", "laplace"):
        CASES[f"drifting {method} {solver}"] = (drifting, method, {"solver": solver})


def consequences(fit: amle.Fit, data: Any) -> dict[str, Callable[[], Any]]:
    first = next(iter(fit.estimates))
    return {
        "wald": lambda: fit.intervals(kind="wald")[["lower", "upper"]].T / np.array(list(fit.stderr.values())),
        "profile": lambda: fit.intervals(kind="profile", names=[first])[["lower", "upper"]].T / fit.stderr[first],
        "states": fit.states,
        "between": lambda: fit.states([0.37, 2.71]),
        "disturbances": fit.disturbances,
        "residuals": fit.residuals,
        "weights": lambda: fit.weights()[["weight"]],
        "filter": lambda: fit.filter(data),
        "predict": lambda: fit.predict(data, steps=2),
    }


def figures(name: str) -> Figures:
    make, method, options = CASES[name]
    model, data = make()
    fit = amle.fit(model, data, method, **options)
    found = {
        "words": [fit.method, fit.reason, fit.converged, fit.warnings, list(fit.estimates)],
        "estimates": list(fit.estimates.values()),
        "stderr": list(fit.stderr.values()),
        "loglik": fit.loglik,
    }
    for part, compute in consequences(fit, data).items():
        try:
            found[part] = compute().to_numpy(float).tolist()
        except amle.AmleError as error:
            found["words"].append(str(error))
    return found


def gap(old: Any, new: Any, unit: Any) -> float:
    old, new = np.array(old, dtype=float), np.array(new, dtype=float)
    if old.shape != new.shape or not np.array_equal(np.isfinite(old), np.isfinite(new)):
        return np.inf
    return float(np.max(np.abs(new - old) / unit, where=np.isfinite(old), initial=0.0))


def differences(name: str, old: Figures, new: Figures) -> list[str]:
    """What lies outside its tolerance."""
    stderr = np.array(old["stderr"])
    unit = np.where(stderr > 0, stderr, np.abs(old["estimates"]) + 1e-300)
    moved = gap(old["estimates"], new["estimates"], unit)
    print(f"{name:32} estimates moved by {moved:.1e}", end="")
    if moved > ESTIMATES and CASES[name][1] in ("particle-em", "rbf-em"):
        return [f"estimates by {moved:.2g}"] if moved > PARTICLE_NOISE else []
    gaps = {"estimates": moved / ESTIMATES, "stderr": gap(stderr, new["stderr"], unit) / CONSEQUENCES}
    gaps["loglik"] = gap(old["loglik"], new["loglik"], 1.0) / ESTIMATES
    for part in old.keys() - {"words", *gaps}:
        finite = np.nan_to_num(np.array(old[part]), posinf=0, neginf=0)
        spread = np.maximum(finite.std(axis=0), 1e-3 * np.abs(finite).max(axis=0)) + 1e-9
        gaps[part] = gap(old[part], new.get(part, np.nan), spread) / CONSEQUENCES
    found = [f"{part} by {size:.2g} times its tolerance" for part, size in gaps.items() if size > 1]
    if old["words"] != new["words"]:
        found.append(f"words: {old['words']} became {new['words']}")
    return found


def main(action: str, file: str, *wanted: str) -> int:
    warnings.simplefilter("ignore")
    names = [name for name in CASES if not wanted or any(part in name for part in wanted)]
    if action == "record":
        Path(file).write_text(json.dumps({name: figures(name) for name in names}))
        return 0
    recorded = json.loads(Path(file).read_text())
    failures = 0
    for name in names:
        began = time.process_time()
        found = differences(name, recorded[name], figures(name))
        print(f"  {time.process_time() - began:.1f} s", *(f"\n    DIFFERS: {line}" for line in found), flush=True)
        failures += bool(found)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
