"""Spikes of 10 to 20 standard deviations in a tenth of the measurements, over 20 data sets.

    python benchmarks/particles_outliers.py [cosine] [cstr]

A fit's error is the root mean square of its parameters' relative errors. Every fit starts from the model's
own guesses, so local optima count against it.
"""

import sys
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from amle.models import cosine, cstr

import amle
from amle.symbolic.model import model_of, system_of

SEEDS, SHARE, SIZES = range(20), 0.1, (10, 20)


def with_student_noise(model: amle.Model) -> amle.Model:
    parts = system_of(model).parts
    return model_of(replace(parts, outputs=tuple(replace(x, noise=amle.StudentT()) for x in parts.outputs)))


def spiked(data: pd.DataFrame, sds: Mapping[str, float], seed: int) -> tuple[pd.DataFrame, set[Any]]:
    """The data with spikes, and the (time, output) of each."""
    rng, data, where = np.random.default_rng(seed), data.copy(), set()
    for name, sd in sds.items():
        measured = data.index[data[name].notna()]
        rows = rng.choice(measured, round(SHARE * len(measured)), replace=False)
        data.loc[rows, name] += sd * rng.uniform(*SIZES, len(rows)) * rng.choice([-1, 1], len(rows))
        where |= {(time, name) for time in data.loc[rows, "time"]}
    return data, where


def compare(study: amle.Study, names: list[str], sds: Mapping[str, float], **options: Any) -> None:
    truth, rows = np.array([study.truth[name] for name in names]), []
    for seed in SEEDS:
        clean = amle.simulate(study, seed=seed)
        dirty, spikes = spiked(clean, sds, seed)
        for label, model, data in (
            ("Gaussian, clean", study.model, clean),
            ("Student-t, spiked", with_student_noise(study.model), dirty),
            ("Gaussian, spiked", study.model, dirty),
        ):
            fit = amle.fit(model, data, seed=seed, **options)
            errors = np.abs(np.abs([fit.estimates[name] for name in names]) / truth - 1)
            listed = set(zip(fit.outliers().index, fit.outliers()["output"]))
            counts = {"converged": fit.converged, "spikes": len(spikes) * (data is dirty)}
            counts |= {"listed": len(listed & spikes), "false": len(listed - spikes)}
            rows.append({"fit": label, "error": np.sqrt(np.mean(errors**2)), **dict(zip(names, errors)), **counts})
    groups = pd.DataFrame(rows).groupby("fit", sort=False)
    table = groups[["error", *names]].median().join(groups[list(counts)].sum())
    table.insert(1, "ratio", table["error"] / table["error"].iloc[0])
    print(f"{study.model.name} by {options['method']}, median errors:\n{table.round(4).to_string()}\n", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", amle.FitWarning)
    wanted = sys.argv[1:] or ["cosine", "cstr"]
    if "cosine" in wanted:
        compare(cosine.study(), ["a", "b", "c"], {"y": 0.1**0.5}, method="particle-em", particles=150)
    if "cstr" in wanted:
        compare(cstr.study(), ["a", "b", "ER", "kref"], {"CA": 0.02, "T": 0.8}, method="laplace")
