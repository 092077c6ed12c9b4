"""A paragraph that says how a fit was made, for its user to adapt for a paper."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from amle.estimators.solution import Solution
from amle.findings.wording import listing
from amle.report import provenance
from amle.report.text import noted

_METHODS = {
    "amle": "approximate maximum likelihood (Varziri, McAuley and McLellan, 2008), on B-splines",
    "laplace": "maximum likelihood, with the states as B-splines that were integrated out by Laplace's approximation",
    "ekf": "maximising the likelihood of an extended Kalman filter",
    "extended-em": "expectation-maximisation with an extended Kalman smoother",
    "particle-em": "expectation-maximisation with a particle smoother",
    "rbf-em": "expectation-maximisation with a particle smoother, and radial basis functions for what was not known",
}
_INTERVALS = {
    "calibrated": "come from the linearised model, with allowance for the variances having been estimated",
    "wald": "come from the curvature of the log-likelihood at its maximum",
    "profile": "come from the profile likelihood",
    "bootstrap": "come from a parametric bootstrap",
}


def paragraph(solution: Solution, table: pd.DataFrame) -> str:
    return " ".join([*_model(solution), *_estimation(solution, table)])


def _model(solution: Solution) -> Iterator[str]:
    problem = solution.problem
    system = problem.system
    parts = system.parts
    kind = "difference" if system.discrete else "differential-algebraic" if parts.algebraics else "differential"
    experiments = f" from {len(problem.runs)} experiments" if len(problem.runs) > 1 else ""
    variables = listing([*system.shown_names, *(variable.name for variable in parts.algebraics)])
    equations = f"{kind} equations for {variables}" if system.shown_names else "algebraic equations"
    measured = listing([system.output_names[j] for j in problem.measured_outputs()])
    data = f"{problem.n_observations} measurements of {measured}{experiments}"
    yield f"The model, a set of {equations}, was fitted to {data}."

    Q = problem.settings(solution.values, 0).Q.diagonal()
    is_noisy = (Q > 0) | np.isin(np.arange(system.n), problem.places(problem.indices("Q")))
    is_noisy = is_noisy | np.any(system.dynamics.state_pattern[:, system.n - system.noises :], axis=1)
    if disturbed := [name for name, is_so in zip(system.shown_names, is_noisy) if is_so]:
        sense = ", in Ito's sense" if len(system.corrected) else ""
        yield f"White noise was allowed to disturb {listing(disturbed)}{sense}."
    if system.effect_names:
        yield f"Experiments differed by normally distributed random effects ({listing(system.effect_names)})."
    laws = listing(sorted({law.label for law in system.laws}))
    varying = [output.name for output in parts.outputs if parts.varies(output.variance)]
    size = f", with a variance that varied for {listing(varying)}" if varying else ""
    independent = "" if problem.correlated_errors else "independent and "
    yield f"Measurement errors were taken as {independent}{laws}{size}."
    if censored := sum(np.count_nonzero(run.observation.side) for run in problem.runs):
        yield f"Values beyond a limit ({censored} of them) were treated as censored."


def _estimation(solution: Solution, table: pd.DataFrame) -> Iterator[str]:
    problem = solution.problem
    priors = [item.name for item in problem.quantities if item.prior and not item.fixed]
    with_priors = f", and with normal priors on {listing(priors)}" if priors else ""
    version = provenance.versions(solution)["amle"]
    # With no states there are neither splines nor a filter, and every method maximises the exact likelihood.
    method = _METHODS[solution.method] if problem.system.shown_names else "maximum likelihood"
    yield f"The unknowns were estimated by {method}{with_priors}, using amle {version}."
    if how := _INTERVALS.get(table.attrs["kind"]):
        yield f"The {100 * table.attrs['level']:g}% confidence intervals {how}."
    if table.attrs["kind"] == "calibrated" and (profiled := noted(table, "profile")):
        yield f"For {listing(profiled)}, near a bound, the profile likelihood was used instead."
