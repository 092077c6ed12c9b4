"""Tables 2 and 4 of Bavdekar and Patwardhan: tune a fermenter's EKF by extended EM, and try it on fresh data."""

import warnings

import pandas as pd
from amle.models import fermenter

import amle

warnings.simplefilter("ignore", amle.FitWarning)  # they are printed below
model, errors = fermenter.model(), {}
for sampling, multirate in (("single-rate", False), ("multi-rate", True)):
    study = fermenter.study(multirate=multirate)
    data, fresh = (amle.simulate(study, seed=seed, states=True) for seed in (0, 1))
    tuned = amle.fit(model, data, "extended-em", covariance="full")
    print(f"Table 2, {sampling}: 1000 Q and 1000 R", (1000 * tuned.Q).round(1), (1000 * tuned.R).round(1), sep="\n")
    print(*tuned.warnings, "", sep="\n")

    guesses = tuned.history.iloc[0][list(fermenter.TRUTH)]
    filters = {"true": fermenter.TRUTH, "guessed": guesses}
    fits = {"tuned": tuned} | {name: amle.fit(model, data, "ekf", fix=noise) for name, noise in filters.items()}
    for name, fit in fits.items():
        found = fit.filter(fresh)
        errors[sampling, name] = {x: ((found[x].to_numpy() - fresh[f"{x}_true"]) ** 2).sum() for x in "XSP"}

print("The truth, times 1000:", {name: round(1000 * x, 1) for name, x in fermenter.TRUTH.items()})
print("\nTable 4: squared errors of the filtered states on fresh data", pd.DataFrame(errors).T.round(1), sep="\n")
tuned.plot("history").savefig("fermenter.png")
