"""The cosine study over 20 data sets: missing measurements, several starts, and the diagonal shortcut.

python benchmarks/particles_cosine.py [missing] [starts] [shortcut]
"""

import sys
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from amle.models import cosine

import amle

SEEDS, PARTICLES, STARTS = range(20), 150, 4
NAMES = list(cosine.TRUTH)


def exact_loglik(data: pd.DataFrame, values: Mapping[str, float]) -> float:
    """By quadrature on a fine grid of the one state, so free of Monte Carlo noise."""
    a, b, c, Q, R = (values[name] for name in NAMES)
    x, width = np.linspace(-16, 16, 641, retstep=True)
    density, total = np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), 0.0
    for u, y in zip(data["u"], data["y"]):
        if not np.isnan(y):
            density = density * np.exp(-((y - c * np.cos(x)) ** 2) / (2 * R)) / np.sqrt(2 * np.pi * R)
        total += np.log(density.sum() * width)
        held = density > 1e-25 * density.max()
        kernel = np.exp(-((x[:, None] - a * x[held] - b * u) ** 2) / (2 * Q)) / np.sqrt(2 * np.pi * Q)
        density = kernel @ density[held] / density.sum()
    return float(total)


def fits(missing: float = 0.0, **options: Any) -> pd.DataFrame:
    """A row for each data set, with how far the fit's exact log-likelihood is above the truth's."""
    rows = []
    for seed in SEEDS:
        data = amle.simulate(cosine.study(missing=missing), seed=seed)
        fit = amle.fit(cosine.model(), data, "particle-em", particles=PARTICLES, seed=seed, **options)
        above = exact_loglik(data, fit.estimates) - exact_loglik(data, cosine.TRUTH)
        rows.append({**fit.estimates, "b": abs(fit.estimates["b"]), "above": above, "converged": fit.converged})
    return pd.DataFrame(rows)


def summary(found: pd.DataFrame) -> dict[str, float]:
    counts = {"converged": found["converged"].sum(), "within 3": (found["above"] > -3).sum()}
    return {**found[NAMES].median(), **counts}


def missing() -> dict[str, Any]:
    """Medians from the paper's start"""
    return {f"{share:.0%} missing": summary(fits(share)) for share in (0, 0.1, 0.25, 0.5)}


def starts() -> dict[str, Any]:
    """Medians from several starts, with all the data"""
    return {f"starts={STARTS}": summary(fits(starts=STARTS))}


def shortcut() -> dict[str, Any]:
    """Medians by each smoother, started at the truth"""
    return {name: summary(fits(smoother=name, guess=cosine.TRUTH)) for name in ("pairwise", "diagonal")}


if __name__ == "__main__":
    warnings.simplefilter("ignore", amle.FitWarning)
    for part in (missing, starts, shortcut):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            print(f"{part.__doc__}:\n{pd.DataFrame(part()).T.round(4).to_string()}\n", flush=True)
