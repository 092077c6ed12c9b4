"""The sentence for each code. No other module words a finding, and none reads these sentences back.

An entry is a format string, in which `{names}` lists the finding's names, `{name}` is the first of them, and the
rest are its figures. Where the grammar depends on the figures, the entry is a function instead.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from amle.findings.codes import Advice, Caution, Code, Obstacle, Status

Entry = str | Callable[..., str]


def sentence(code: Code, names: Sequence[str], figures: Mapping[str, Any]) -> str:
    entry = _ENTRIES[code]
    if callable(entry):
        return entry(names, **figures)
    return entry.format(names=listing(names), name=names[0] if names else "", **figures)


def listing(names: Sequence[str]) -> str:
    """Such as "a, b and c"."""
    if len(names) < 2:
        return "".join(names)
    return f"{', '.join(names[:-1])} and {names[-1]}"


def in_experiment(name: str, text: str) -> str:
    return f"In experiment {name!r}: {text}"


def not_converged(cause: str) -> str:
    return f"The fit did not converge, so its estimates are not to be used. {cause}"


def _in_words(number: int) -> str:
    words = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]
    return words[number] if 0 <= number < len(words) else str(number)


def _rival_optimum(names: Sequence[str], *, rival: float, best: float, value: float = 0.0) -> str:
    remedy = (
        f"There {names[0]} is {value:.4g}. Bound the parameters."
        if names
        else "See `optima`, and bound the parameters."
    )
    return (
        f"Another optimum fits almost as well (log-likelihood {rival:.6g} against {best:.6g}), and the intervals do "
        f"not cover it. {remedy}"
    )


def _not_identifiable(names: Sequence[str], *, among: int, lost: int, only_parameters: bool) -> str:
    noun = "parameters" if only_parameters else "unknowns"
    left = among - lost
    combinations = "combination is" if left == 1 else "combinations are"
    return (
        f"The information matrix is singular: of these {among} {noun}, only {_in_words(left)} {combinations} "
        f"identifiable. The data cannot separate {listing(names)}, so they have no standard errors and their "
        f"values are arbitrary. Fix {_in_words(lost)} of them with fix=, or measure more."
    )


def _at_zero(names: Sequence[str], *, kind: str) -> str:
    need = {"Q": "disturbance on this state", "R": "measurement noise on this output", "Omega": "such effect"}[kind]
    return f"{names[0]} is at zero: the data need no {need}. {_ONE_SIDED}"


def _on_bound(names: Sequence[str], *, side: str, bound: float, is_shape: bool) -> str:
    looks_gaussian = is_shape and side == "upper"
    meaning = "this noise looks Gaussian" if looks_gaussian else "widen it if it is not physical"
    return f"{names[0]} is on its {side} bound, {bound:g}; {meaning}. {_ONE_SIDED}"


def _particles_collapsed(names: Sequence[str], *, time: float, later: int, particles: int) -> str:
    others = f" (and at {later} later times)" if later else ""
    return (
        f"The particle filter collapsed at time {time:.6g}{others}: none of its {particles:,} particles came near "
        "the measurement. If that is a spike, declare noise=amle.StudentT(). Otherwise use more particles or "
        "better guesses, or method='laplace' if the measurements are much more precise than the model."
    )


def _not_resolved(names: Sequence[str], *, least: Sequence[float]) -> str:
    return (
        "In one direction the likelihood is flat to within its Monte Carlo noise, so EM may have stalled anywhere "
        f"along it, and there is no standard error for {listing(names)}: only that it is at least "
        f"{listing([f'{error:.2g}' for error in least])}, and may be far more. The data may say little there, or a "
        "variance may belong at zero. Use more particles, fix= a value, or try method='laplace'."
    )


def _profile_found_better(names: Sequence[str], *, values: Sequence[float]) -> str:
    place = ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, values))
    return f"The profile found a better fit at {place}. Fit again from there."


def _poorly_determined(names: Sequence[str]) -> str:
    return (
        f"The data say little about {', '.join(names)}: the standard error is larger than the estimate, and the "
        "likelihood is far from a parabola. So that error, and what derived() and predict() make of it, is only a "
        "rough guide. See estimability(), and intervals(kind='profile')."
    )


_ONE_SIDED = "It has no standard error, and its interval is one-sided."
_NO_PROGRESS = (
    "The inner problem could make no more progress. Give guesses nearer the answer, for unmeasured states too, "
    "or smooth any sharp switch in the equations."
)
_DETERMINANT = "the determinant that it neglects would move {name} by {shift:.2f} standard errors"
_STEEP = "the likelihood rises steeply as {name} leaves its bound"

_STATUSES: dict[Code, Entry] = {
    Status.SOLVED: "It was solved.",
    Status.TIME_LIMIT: (
        "It reached its time limit of {limit:g} s, and these are the best values that it had found. Raise time_limit, "
        "or go on from here with guess=fit.estimates."
    ),
    Status.NOT_FINITE: (
        "The model or its derivatives became NaN or infinite during the solve. Bound the parameters, guard "
        "logarithms and divisions with amle.fmax, or give guesses nearer the answer."
    ),
    Status.INNER_ITERATION_LIMIT: (
        "The inner problem reached its limit of {limit} iterations. Raise {setting}, or give guesses nearer the answer."
    ),
    Status.NO_PROGRESS: _NO_PROGRESS,
    Status.INFEASIBLE: (
        "The inner problem is infeasible: no path obeys the equations, the known initial states and the bounds "
        "together. Widen the bounds on the states, or allow a disturbance where the intensity is zero."
    ),
    Status.DIVERGED: "The inner problem ran off to infinity. Bound the parameters, or fix some.",
    Status.SOLVER_TIME_LIMIT: "The inner problem ran out of time. Raise the time limit in solver_options.",
    Status.IPOPT_FAILED: "IPOPT stopped with the status {status}. " + _NO_PROGRESS,
    Status.FILTER_DIVERGED: (
        "The filter diverged at time {time:.6g}: its state became NaN or infinite. Check the data and the inputs "
        "there, guard logarithms and divisions with amle.fmax, and start the parameters and the initial states nearer "
        "the truth."
    ),
    Status.ITERATION_LIMIT: "It reached its limit of {limit} iterations. Raise max_iterations, or give better guesses.",
    Status.IMPOSSIBLE_DATA: "The data are impossible at the guesses. Give larger variances.",
    Status.SLOPE_NOT_FINITE: "The likelihood's slope is not finite. Bound the parameters, or try other guesses.",
    Status.UNSOLVABLE_NEARBY: (
        "The model cannot be solved at many values near these. Guard logarithms and divisions with amle.fmax, bound "
        "the parameters, or try other guesses."
    ),
    Status.STUCK: "No step improves the likelihood, yet its slope is not zero. Try other guesses, or starts=.",
    Status.NOT_A_MAXIMUM: (
        "It stopped at a point that is not a maximum of the likelihood. Try other guesses, or starts=."
    ),
    Status.EXACT_FIT: (
        "The model fits the data exactly, as if they had no noise, so the variances tend to zero and there are no "
        "standard errors. State the measurement variances to get intervals."
    ),
    Status.UNBOUNDED: (
        "The parameters can match the first measurement of {names} exactly, so the likelihood grows without end as "
        "its variance shrinks. State that variance, or declare the initial state with initial=amle.Unknown(guess)."
    ),
    Status.EM_STALLED: "Plain EM stopped short of the maximum. Leave accelerate= at True.",
    Status.NO_ROOT: (
        "No value of {name} brings the residuals of {output} down to its stated variance, which may be too small. "
        "Use method='laplace'."
    ),
    Status.ROOT_MISSED: "The search passed over the root for {name}. Use method='laplace'.",
    Status.TOO_FEW_DATA: "The data are too few to tell disturbances from noise. Fix the intensities.",
    Status.PARTICLES_LOST: (
        "The particle filter collapsed at time {time:.6g}: every particle was out of bounds, or the model was not "
        "finite there. Change the guesses, widen the states' bounds, or guard logarithms and divisions with amle.fmax."
    ),
    Status.PARTICLES_COLLAPSED: _particles_collapsed,
    Status.UNSETTLED: (
        "Its last steps did not settle. The likelihood may have no maximum nearby, as when a variance belongs at "
        "zero. Try more particles, other guesses or starts=, or method='laplace'."
    ),
    Status.PARTICLES_STALLED: (
        "EM stalled at least {rise:.2g} below the highest log-likelihood, as it does where a noise all but vanishes. "
        "Add a constant to that intensity, or use method='laplace'."
    ),
    Status.MONTE_CARLO_ERROR: "Its Monte Carlo error is {error:.2g} standard errors. Use more particles.",
}

_CAUTIONS: dict[Code, Entry] = {
    Caution.DATA_READING: "{remark}",
    Caution.UNITS_DIFFER: (
        "{source} gives {name} in {given}, but the model has it in {declared}. Nothing is converted, so make sure "
        "that these are the same unit."
    ),
    Caution.COLUMN_MISSING: "{source} has no column {name!r}, so it is not measured there. Is it {candidate!r}?",
    Caution.INPUT_STARTS_LATE: (
        "Input {name!r} has no value before {place}; its first value, {value:g}, was taken to hold from the start."
    ),
    Caution.START_OUTSIDE_SPAN: (
        "The model's initial conditions hold at time {declared:g}, but {source} begins outside the model's time "
        "span, at {start:g}, and they were applied there. Use start={declared:g} if that is wrong."
    ),
    Caution.TIME_MAY_BE_SCALED: (
        "The Pyomo model's time runs from 0 to 1, but that of {source} runs to {end:g}. If the model's time is a "
        "fraction of the run, divide the data's times likewise. If not, give its ContinuousSet the real bounds."
    ),
    Caution.OUTPUT_ABSENT: "The data have no column for {names}, so the filter runs without it.",
    Caution.NOT_IDENTIFIABLE: _not_identifiable,
    Caution.IN_NO_EQUATION: (
        "{name} enters no equation, so it cannot be estimated and has no standard error. Fix it or remove it."
    ),
    Caution.NO_EFFECT: (
        "{name} has no effect on the measurements, here and with these inputs, so it cannot be estimated and has "
        "no standard error. Fix it or remove it."
    ),
    Caution.POORLY_DETERMINED: _poorly_determined,
    Caution.INITIAL_STATE_UNDETERMINED: (
        "The data do not determine {names}, so there is no standard error, and the level of such a state is "
        "arbitrary. Give initial= a number or a Normal, or measure the state."
    ),
    Caution.INTENSITY_UNDETERMINED: "The stated variances do not determine {name}, so it has no standard error.",
    Caution.NOISE_UNKNOWN: "The data do not show the size of the noise, so nothing has a standard error.",
    Caution.SINGULAR_COVARIANCE: (
        "The best {matrix} is singular, so its entries have no standard errors. The data support fewer independent "
        "sources of noise; covariance='diagonal' may be enough."
    ),
    Caution.RIVAL_OPTIMUM: _rival_optimum,
    Caution.SEARCH_UNSETTLED: (
        "The likelihood has several optima, and only one of {climbs} starts reached this one, so there may be a "
        "better. Give guesses nearer the answer, or search further with starts=."
    ),
    Caution.FIRST_VALUE_LEFT_OUT: (
        "The first measurement of {names} was left out. The parameters can match it exactly, and the likelihood would "
        "then grow without end as its variance shrinks. To keep it, state that variance or intensity=0, or declare "
        "the initial state with initial=amle.Unknown(guess)."
    ),
    Caution.PROFILE_FOUND_BETTER: _profile_found_better,
    Caution.AT_ZERO: _at_zero,
    Caution.ON_BOUND: _on_bound,
    Caution.INITIAL_STATE_ON_BOUND: "{name} is on its {side} bound, {bound:g}, so it has no standard error.",
    Caution.STATE_HELD: (
        "State {name} is held by its bounds for part of the time. Standard errors and the likelihood take no "
        "account of that, so they are approximate."
    ),
    Caution.STATE_OUT_OF_BOUNDS: "State {name} leaves its bounds, which a Kalman filter cannot enforce.",
    Caution.ROOT_OUT_OF_BOUNDS: (
        "The algebraic variable {name} has no root within its bounds {place}. Bound the states and the parameters "
        "that it depends on, or check its equation."
    ),
    Caution.ROOT_CHANGES: (
        "Near time {time:.6g}, the guess picks another root for {names} than the one followed until then, so the path "
        "is wrong from there. Give bounds that leave only one root."
    ),
    Caution.VARIANCE_TOO_SMALL: (
        "The residuals of {name} are larger than its stated variance allows: their sum of squares is {ratio:.3g} "
        "times what is expected, so the intervals are too narrow. Let the variance or an intensity be estimated, "
        "or mend the model."
    ),
    Caution.VARIANCE_TOO_LARGE: (
        "The stated variance of {name} is too large for its residuals, whose sum of squares is {ratio:.3g} times "
        "what is expected, so the intervals are too wide. Let it be estimated."
    ),
    Caution.EXPERIMENTS_DISAGREE: (
        "The experiments disagree by {ratio:.2g} times as much as their noise allows, so the intervals are too narrow. "
        "A random effect would help most on {name}, as in {name} * amle.exp(m.random_effect('eta'))."
    ),
    Caution.LACK_OF_FIT: (
        "The fit does not follow {name}: each error is much like the last (correlation {correlation:.2f}), so the "
        "intervals are too narrow. The model may lack a term or a disturbance, or this may not be the best optimum."
    ),
    Caution.WILD_POINT: (
        "In {place}: {name} = {value:g} misses the fit by {ratio:.0f} times as much as the other values do. Check "
        "it, or use noise=amle.StudentT()."
    ),
    Caution.HEAVY_TAILS: (
        "The noise of {name} has very heavy tails. With its variance fixed, that makes the intensities, and so the "
        "intervals, too small. Let the variance be estimated."
    ),
    Caution.AMLE_BIASED: f"The amle method is biased here: {_DETERMINANT}. Use method='laplace'.",
    Caution.AMLE_BIASED_AT_BOUND: f"The amle method is biased here: {_STEEP}. Use method='laplace'.",
    Caution.NOT_SMOOTH: (
        "The likelihood is not smooth near the estimate, so the standard errors are rough. Check them with "
        "intervals(kind='profile'), and smooth any sharp switch or root in the equations."
    ),
    Caution.PATH_ON_KINK: (
        "The most likely path lies on a kink of the equations, where Laplace's approximation is poor. Smooth any "
        "sharp switch or root, or compare with method='ekf'."
    ),
    Caution.ROOT_OF_NEGATIVE: (
        "Near time {time:.6g} the model takes a root or a fractional power of a negative quantity, and counts it as "
        "zero. If the flow or the rate should reverse there, write that out with amle.where."
    ),
    Caution.FILTER_BIASED: (
        "The random effects are too far from linear for the filter: the full likelihood would move {name} by "
        "{shift:.2f} standard errors. Use method='laplace'."
    ),
    Caution.STATE_SWITCH: (
        "The switch {test} makes a rate jump near time {time:.6g}. The fit cannot see how the parameters move that "
        "instant, so its estimates and errors may be wrong. Smooth it with amle.tanh, or switch on the time."
    ),
    Caution.FORCING_UNRESOLVED: (
        "Near time {time:.6g}, a term in the time changes faster than the steps can follow, so it may be stepped "
        "over. Use a continuous model, write it more simply, or give it as an input or as jumps."
    ),
    Caution.LATE_FIRST_ROW: (
        "{source} begins at time {first:g}, and the stated initial value of {names} was placed there. If it holds at "
        "time 0, give start=0 (--start 0). If it is right as it is, give start={first:g}."
    ),
    Caution.START_CONTRADICTED: (
        "In {place}: {name} = {value:g}, but the model's stated initial values give {stated:g}. Check them and the "
        "units, or let them be estimated."
    ),
    Caution.MESH_TOO_COARSE: (
        "The knots could not be made fine enough near time {time:.6g}: the spline's error may be {error:.2g} "
        "standard deviations or more. Smooth any sharp switch or root in the equations."
    ),
    Caution.FILTER_LOST_TRACK: (
        "The filter diverged from the data at time {time:.6g}, where {name} is {distance:.3g} standard deviations "
        "from its prediction. Look there for an outlier, or for a fault in the model."
    ),
    Caution.BOOTSTRAP_FAILURES: (
        "In the bootstrap, {failed} of {runs} runs failed. They may be the tails that are sought."
    ),
    Caution.LIKELIHOOD_NOISY: (
        "With {particles:,} particles the log-likelihood varies by {spread:.2g} from one filter to the next, so it "
        "is too low and the estimates may be biased. Check them with about {advised:,.0f} particles."
    ),
    Caution.PARTICLES_STRAYED: (
        "At each step {share:.0%} of the particles left the states' bounds or made the model NaN, and were "
        "dropped. The fit favours values that avoid that, so it is approximate."
    ),
    Caution.NOT_RESOLVED: _not_resolved,
    Caution.SEED_MATTERS: (
        "Another seed could move the estimates by {noise:.2g} standard errors, and change those errors by "
        "{blur:.0%}. Use more particles for closer figures."
    ),
    Caution.FORECAST_COLLAPSED: (
        "The particle filter collapsed at {times} of the times of {experiment}, first at {time:.6g}: the "
        "measurement was far from every particle, so the figures there and just after are unreliable. Look for a "
        "spike or a wrong initial state, or fit with over {particles:,} particles."
    ),
    Caution.DIAGONAL_SHORTCUT: (
        "The diagonal shortcut keeps only N of the N^2 pairs, so its estimates are biased and have no standard "
        "errors. It is there for comparison; leave smoother= out for a real fit."
    ),
    Caution.NETWORK_TAKEN_AS_EXACT: (
        "rbf-em gives no standard errors, and its likelihood and state bands take the network as exact. Judge it "
        "on other data, with filter() or predict(), and only over the states that it was trained on."
    ),
    Caution.OWN_COORDINATES: (
        "Both a step and every output were learned, so the states are in coordinates of their own and have no "
        "physical meaning. Only the predicted outputs can be compared with anything."
    ),
    Caution.UNCODED: "{remark}",
}

_ADVICE: dict[Code, Entry] = {
    Advice.BESIDE_NAN: (
        "It stopped beside states at which the model is NaN or infinite, so guard logarithms and divisions with "
        "amle.fmax, or bound the states."
    ),
    Advice.BOUNDS_ARE_HARD: (
        "The path presses on a state's bound, which makes the fit slow and rough; try it without the bound."
    ),
    Advice.PLAIN_EM_IS_SLOW: "Plain EM is slow; accelerate=True is not.",
}

_OBSTACLES: dict[Code, Entry] = {
    Obstacle.UNKNOWN_VARIANCE: "the variance of {names} is unknown",
    Obstacle.ZERO_VARIANCE: "a measurement variance is zero",
    Obstacle.TIED_INTENSITY: "an intensity or an initial variance is tied to a free parameter",
    Obstacle.TOO_MANY_INTENSITIES: "there are more unknown intensities than measured outputs",
    Obstacle.NO_STATES: "the model has no states, so its likelihood is exact and needs no splines",
    Obstacle.HIDDEN_DISTURBANCE: "{names} has an unknown intensity but is not measured",
    Obstacle.NOISE_NOT_GAUSSIAN: "the noise is {law}",
    Obstacle.AMLE_NOT_CONVERGED: "amle did not converge",
    Obstacle.UNMET_FEATURE: "amle cannot honour {feature}",
    Obstacle.CHALLENGED: "amle's answer fits poorly, or less well than the guesses or a variance of zero",
    Obstacle.ENDS_ON_A_BOUND: "amle ends with a parameter on a bound, where its self-check sees too little",
    Obstacle.MEETS_A_KINK: "a disturbed path meets a kink of the equations, where the spline methods are unreliable",
    Obstacle.FAILED_SELF_CHECK: f"amle failed its self-check: {_DETERMINANT}",
    Obstacle.FAILED_SELF_CHECK_AT_BOUND: f"amle failed its self-check: {_STEEP}",
}

_ENTRIES = _STATUSES | _CAUTIONS | _ADVICE | _OBSTACLES
