"""The default fit of each reference data set, timed: python benchmarks/real_data.py FOLDER"""

from timing import best_of  # isort: skip

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import amle

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import cases  # noqa: E402

folder = Path(sys.argv[1])
fits = {}
for name, model, method in (
    ("cstr", cases.reactor(), "amle"),
    ("cstr", cases.reactor(), "laplace"),
    ("nile", cases.nile(), "auto"),
    ("refinery", cases.refinery(None, 2), "auto"),
    ("armadillo", cases.armadillo(), "auto"),
    ("tanks_est", cases.tanks(), "auto"),
):
    seconds, fits[name] = best_of(2, lambda a=(model, folder / f"{name}.csv", method): amle.fit(*a))
    print(f"{name:10} {fits[name].method:8} {seconds:6.2f} s   log-likelihood {fits[name].loglik:.4f}")

seconds, profile = best_of(1, lambda: fits["cstr"].intervals(kind="profile"))
print(f"\nThe reactor's six profiles take {seconds:.1f} s. Intervals for a:")
tables = {"wald": fits["cstr"].intervals(), "profile": profile, "bootstrap": fits["cstr"].intervals(kind="bootstrap")}
print(pd.DataFrame({kind: table.loc["a", ["estimate", "lower", "upper", "note"]] for kind, table in tables.items()}).T)

fresh = pd.read_csv(folder / "tanks_val.csv")
print("\nThe tanks on their validation run")
for label, steps in (("one step", 1), ("free run", None)):
    band, y = fits["tanks_est"].predict(fresh, steps)[1:], fresh["y"].to_numpy()[1:]
    covered = np.mean((band["y_lower"] <= y) & (y <= band["y_upper"]))
    print(f"{label}: RMS error {np.sqrt(np.mean((band['y'] - y) ** 2)):.4f}; the 95% band covers {covered:.1%}")
