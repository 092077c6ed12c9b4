"""The fermenter study over 20 seeds, and the cost of an EM iteration: python benchmarks/fermenter.py"""

from timing import best_of  # isort: skip

import numpy as np
import pandas as pd
from amle.models import fermenter

import amle
from amle.estimators.extended_em import update
from amle.estimators.gaussian.kalman import ExtendedKalman

SEEDS = 20
model = fermenter.model()


def squared_error(fit, fresh):
    found = fit.filter(fresh)
    return np.array([((found[x].to_numpy() - fresh[f"{x}_true"]) ** 2).sum() for x in "XSP"])


for steps in (2000, 20000):
    point = amle.fit(model, amle.simulate(fermenter.study(steps), seed=0), "ekf")._solution.point
    likelihood = ExtendedKalman()
    point = likelihood.at(1.2 ** (np.arange(len(point.values)) >= 7) * point.values, point)
    began = best_of(9, lambda x=point, f=likelihood: f.at(x.values, x))[0]
    both = best_of(9, lambda x=point, f=likelihood: update(f, f.at(x.values, x)))[0]
    print(f"One EM iteration on {steps} rows: {1000 * (both - began):.1f} ms")

for multirate in (False, True):
    study, rows = fermenter.study(multirate=multirate), []
    for seed in range(SEEDS):
        data, fresh = (amle.simulate(study, seed=seed + k * SEEDS, states=True) for k in (0, 1))
        diagonal, full = (amle.fit(model, data, "extended-em", covariance=x) for x in ("diagonal", "full"))
        true = squared_error(amle.fit(model, data, "ekf", fix=fermenter.TRUTH), fresh)
        row = {name: diagonal.estimates[name] / x for name, x in fermenter.TRUTH.items()}
        row |= {f"error in {x}": ratio for x, ratio in zip("XSP", squared_error(diagonal, fresh) / true)}
        row |= {"converged": diagonal.converged + 0, "full converged": full.converged + 0}
        rows.append(row | {"full less diagonal": full.loglik - diagonal.loglik, "steps": len(full.history)})
    print("\nMulti-rate" if multirate else "\nSingle-rate", "(estimates and errors over the true ones)")
    print(pd.DataFrame(rows).agg(["median", "min", "max"]).T.round(3))
