"""Any two features work together, from simulation to a saved fit, or a method refuses one of them by name."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import amle

TRUTH = {"k": 0.4}
# Each of these takes the same argument of a declaration, so no two of one group can be declared together.
EXCLUSIVE = [
    {"proportional", "sd column"},
    {"log-normal", "Student"},
    {"disturbance", "varying intensity"},
    {"unknown start", "steady start"},
]
FEATURES = [
    *sorted(set().union(*EXCLUSIVE)),
    "censored",
    "named noise",
    "algebraic",
    "doses",
    "dead time",
    "random effect",
]
REFUSED = [{"steady start", "random effect"}]
PAIRS = [pair for pair in combinations(FEATURES, 2) if set(pair) not in EXCLUSIVE]
LAWS = {"log-normal": amle.LogNormal(), "Student": amle.StudentT(5)}


def study(features):
    m = amle.Model()
    design = {"time": np.linspace(0, 12, 37)}
    k = m.parameter("k", 0.6, lower=0)
    initial = amle.Unknown(2.0) if "unknown start" in features else "steady" if "steady start" in features else 2.0
    A = free = m.state("A", initial=initial)
    if "algebraic" in features:
        free = m.algebraic("free", lower=0)
        m.equation(free + 0.1 * free**3 - A)
    if "random effect" in features:
        k *= amle.exp(m.random_effect("eta", variance=amle.Unknown(0.02)))
    rate = k * free
    if "named noise" in features:
        rate += m.noise("r", intensity=amle.Unknown(2e-3))
    intensity = amle.Unknown(2e-3) if "disturbance" in features else 0
    if "varying intensity" in features:
        intensity = (m.parameter("sigma", 0.05, lower=0) * A) ** 2
    feed = 0.3
    if "dead time" in features:
        feed = m.delay(m.input("feed"), m.parameter("lag", 1.2, lower=0))
        design["feed"] = np.where(abs(design["time"] - 6) < 2, 0.9, 0.3)
    if "doses" in features:
        m.jump(A, A + m.event("dose"))
        design["dose"] = 0.5 * (np.arange(37) % 18 == 9)
    m.ode(A, feed - rate, intensity=intensity)
    error = {"variance": amle.Unknown(2.5e-3)}
    if "proportional" in features:
        error = {"sd": m.parameter("rsd", 0.05, lower=0) * A}
    if "sd column" in features:
        error = {"sd": m.input("sd")}
        design["sd"] = np.resize([0.03, 0.07], 37)
    m.measure("A", A, noise=next((law for name, law in LAWS.items() if name in features), None), **error)
    if "censored" in features:
        design["A"] = ["<0.8"] * 37
    return amle.Study(m, [design] * 4 if "random effect" in features else design, TRUTH)


@pytest.mark.parametrize("pair", PAIRS, ids=" + ".join)
def test_a_pair_works_or_is_refused(pair, tmp_path):
    planned = study(pair)
    if set(pair) in REFUSED:
        with pytest.raises(amle.ModelError, match="cannot follow"):
            amle.simulate(planned, seed=0)
        return
    data = amle.simulate(planned, seed=0)
    fit = amle.fit(planned.model, data)
    table = fit.intervals()
    assert fit.converged and abs(table.loc["k", "estimate"] - TRUTH["k"]) < 4 * table.loc["k", "stderr"] < 0.5
    assert "not averaged" not in " ".join(table["note"].fillna(""))
    assert 0.6 < fit.residuals()["A"].std() < 1.4
    band = fit.predict(data)
    assert (band["A_lower"] < band["A_upper"]).all()
    assert fit.plot().axes

    fit.save(tmp_path / "fit.json")
    loaded = amle.load(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(loaded.intervals(), table)
    pd.testing.assert_frame_equal(loaded.residuals(), fit.residuals(), atol=0.02)

    for method in ("ekf", "amle"):
        try:
            other = amle.fit(planned.model, data, method)
        except amle.ModelError as refusal:
            assert "cannot" in str(refusal) and "laplace" in str(refusal)
        else:
            assert other.converged and abs(other.estimates["k"] - fit.estimates["k"]) < fit.stderr["k"]
