"""Allowing for estimated variances, by averaging over all that the data permit.

Each set of variances gives a normal law for the parameters (`conditional`), and has a weight: its restricted
likelihood times its prior (`variances`). The weighted mixture of those laws is summed up as a covariance and, for
each estimate, the centre and degrees of freedom with which Student's t has the mixture's 95% interval. If one
measurement variance is all that is unknown, the mixture is exactly Student's, with s^2 (J'J)^-1 and n - p.
"""

import numpy as np
from scipy.special import digamma, gammainccinv, ndtr, ndtri, polygamma, stdtridf, stdtrit

from amle.arrays import Floats, Ints
from amle.errors import AmleError
from amle.estimators import abilities
from amle.estimators.calibration import NORMAL_FREEDOM, SCORES, Calibration
from amle.estimators.solution import Solution
from amle.inference.conditional import Conditional, Laws
from amle.inference.quadrature import Nodes, ever_finer
from amle.inference.variances import Variances, estimated_variances, parameter_roles
from amle.statespace.settings import root_of

MATCHED_LEVEL = 0.95
# A variance whose logarithm has a smaller sd than this is well determined: its law is close to a power of a gamma,
# which three moments fix. Otherwise its tails must be read from the nodes themselves, and that takes more of them.
WELL_DETERMINED = 0.6
FEW_NODES = 25  # effective ones, for moments
NODES_PER_VARIANCE = 125  # and for tails
MOST_NODES = 250
MOST_NUMBERS = 2e7  # in the nodes' covariances; it ends the rounds early where there are hundreds of coefficients


@np.errstate(all="ignore")
def calibrate(solution: Solution) -> Calibration:
    problem = solution.problem
    indices = estimated_variances(solution)
    has_errors = np.isfinite(solution.stderr).any() or solution.edges
    if not (solution.converged and has_errors and (len(indices) or solution.edges)):
        return Calibration.plain(solution.covariance, solution.values, problem.system.m)
    if not solution.can_give(abilities.AVERAGING):
        return _by_counting(solution, indices)
    try:
        return _by_averaging(solution, Variances(solution, indices))
    except (np.linalg.LinAlgError, FloatingPointError, AmleError):  # the table says so, and the fit stays usable
        return _by_counting(solution, indices)


def _by_counting(solution: Solution, variances: Ints) -> Calibration:
    """The allowance of least squares, for a fit that has no regression: n / (n - p), and t with n - p."""
    problem = solution.problem
    calibration = Calibration.plain(solution.covariance, solution.values, problem.system.m)
    if not len(variances):
        return calibration
    in_means = parameter_roles(problem)[0]
    count = problem.n_observations - sum(int(run.initial.flat.sum()) for run in problem.runs)
    freedom = max(count - int(in_means[problem.free].sum()), 1)
    inflation = max(count / freedom, 1.0)
    is_coefficient = np.ones(len(solution.names), dtype=bool)
    is_coefficient[: len(problem.free)] = in_means[problem.free]
    growth = np.where(is_coefficient, np.sqrt(inflation), 1.0)
    calibration.covariance = solution.covariance * growth * growth[:, None]
    calibration.freedom[is_coefficient] = freedom
    calibration.stretch[is_coefficient] = inflation
    calibration.output_freedom[:] = freedom
    calibration.is_averaged = False
    return calibration


def _by_averaging(solution: Solution, variances: Variances) -> Calibration:
    conditional = Conditional(solution, variances)
    fitted = conditional.laws(conditional.fitted)
    if len(variances.indices):
        nodes, laws = _integrated(conditional, variances)
    else:  # only a parameter on a bound has to be set free
        nodes, laws = Nodes(np.empty((1, 0)), np.ones(1)), fitted
    # Student's scale is the harmonic mean of the variances that it mixes, so wide laws count for less.
    harmonic = nodes.weights / _widths(laws, nodes.weights, conditional.initials)
    harmonic /= harmonic.sum()
    factors = np.concatenate([laws.root, laws.shift[:, :, None]], axis=2) * np.sqrt(harmonic)[:, None, None]
    covariance = np.tensordot(factors, factors, axes=([0, 2], [0, 2]))
    low, high = (_mixture_quantile(laws, nodes.weights, (1 + side * MATCHED_LEVEL) / 2) for side in (-1, 1))
    freedom = _matching_freedom((high - low) / 2 / np.sqrt(covariance.diagonal()))
    deviance = _deviance_at((low, high), Laws(*map(np.concatenate, zip(fitted, laws))), conditional.initials)
    stretch = deviance / (freedom * np.log1p(stdtrit(freedom, (1 + MATCHED_LEVEL) / 2) ** 2 / freedom))
    if not all(np.isfinite(part).all() for part in (covariance, low, high, freedom)):
        raise FloatingPointError

    typical = variances.values_with(harmonic @ variances.variances_at(nodes.points))
    calibration = Calibration.plain(solution.covariance.copy(), typical, solution.problem.system.m)
    shown = conditional.is_shown
    places = np.array([solution.names.index(name) for name in conditional.names], dtype=np.int64)
    _replace_block(calibration.covariance, places[shown], covariance[np.ix_(shown, shown)], solution)
    calibration.offset[places] = (low + high) / 2
    calibration.freedom[places] = freedom
    calibration.stretch[places] = np.fmax(stretch, 1.0)
    calibration.output_freedom = _gamma_freedom(1 / laws.innovation_variances, nodes.weights)
    calibration.quantiles = dict(zip(variances.names, _quantiles(variances, nodes).T))
    return calibration


def _integrated(conditional: Conditional, variances: Variances) -> tuple[Nodes, Laws]:
    """Enough nodes for the variances' law, with the coefficients' law at each."""
    rounds: list[Laws] = []

    def log_density(points: Floats) -> Floats:
        values = np.array([variances.values_with(each) for each in variances.variances_at(points)])
        levels = variances.levels(values)
        are_possible = variances.are_possible(points, levels)
        # Where the variances cannot be, the fitted ones stand in, with no weight.
        laws = conditional.laws(conditional.regression.at(np.where(are_possible[:, None], values, variances.fitted)))
        rounds.append(laws)
        heights = laws.restricted + variances.log_prior(points, values, levels, laws.innovation_variances)
        return np.where(are_possible & np.isfinite(heights), heights, -np.inf)

    for nodes in ever_finer(log_density, variances.centre, variances.first_covariance()):
        if np.isnan(nodes.effective):
            raise FloatingPointError
        for_tails = min(NODES_PER_VARIANCE * len(variances.indices), MOST_NODES)
        needed = FEW_NODES if _well_determined(variances, nodes).all() else for_tails
        if nodes.effective >= needed or len(nodes.points) * len(conditional.names) ** 2 > MOST_NUMBERS:
            break
    counts = nodes.weights > 0
    laws = Laws(*(np.concatenate(parts)[counts] for parts in zip(*rounds)))
    return Nodes(nodes.points[counts], nodes.weights[counts]), laws


def _well_determined(variances: Variances, nodes: Nodes) -> Floats:
    return variances.is_logarithmic & (nodes.covariance.diagonal() < WELL_DETERMINED**2)


def _widths(laws: Laws, weights: Floats, initials: int) -> Floats:
    """(N,) how wide each law is beside the others: by the parameters if there are any, or else by the innovations."""
    squares = ((laws.root**2).sum(axis=2) + laws.shift**2)[:, initials:]
    if not squares.size:
        squares = laws.innovation_variances
    return np.mean(squares / np.exp(weights @ np.log(squares)), axis=1)


def _mixture_quantile(laws: Laws, weights: Floats, chance: float) -> Floats:
    """(c,) as a distance from each estimate, by bisection between the least and the greatest of the laws' own."""
    sd = np.linalg.norm(laws.root, axis=2)
    # The laws' widths can span many decades, so it halves an inverse hyperbolic sine of the distance.
    unit = np.exp(weights @ np.log(sd))
    own = np.arcsinh((laws.shift + ndtri(chance) * sd) / unit)
    low = own.min(axis=0)
    high = own.max(axis=0)
    for _ in range(45):
        middle = (low + high) / 2
        is_too_low = weights @ ndtr((unit * np.sinh(middle) - laws.shift) / sd) < chance
        low = np.where(is_too_low, middle, low)
        high = np.where(is_too_low, high, middle)
    return unit * np.sinh(high)


def _matching_freedom(quantiles: Floats) -> Floats:
    """The degrees of freedom at which Student's interval of MATCHED_LEVEL reaches these `quantiles`."""
    chance = (1 + MATCHED_LEVEL) / 2
    is_normal = quantiles < stdtrit(1e6, chance)
    return np.where(is_normal, NORMAL_FREEDOM, stdtridf(chance, np.where(is_normal, 2.0, quantiles)))


def _deviance_at(ends: tuple[Floats, Floats], laws: Laws, initials: int) -> Floats:
    """(c,) twice the fall of the linearised model's profile likelihood, averaged over the two `ends`."""
    variance = (laws.root**2).sum(axis=2)
    peaks = np.tile(laws.peak[:, None], variance.shape[1])
    # An initial state that is profiled is no longer integrated out.
    peaks[:, :initials] -= np.log((laws.root[:, :initials, :initials] ** 2).sum(axis=2)) / 2
    sides = [(peaks - (side - laws.shift) ** 2 / variance / 2).max(axis=0) for side in ends]
    return 2 * (peaks.max(axis=0) - np.mean(sides, axis=0))


def _replace_block(covariance: Floats, places: Ints, block: Floats, solution: Solution) -> None:
    """Put the coefficients' `block` at `places`. Their correlations with the variances stay as they were."""
    others = np.setdiff1d(np.flatnonzero(np.isfinite(solution.stderr)), places)
    is_parameter = (places < len(solution.problem.free)) & np.isfinite(solution.stderr[places])
    parameters = places[is_parameter]
    old_root = root_of(covariance[np.ix_(parameters, parameters)])
    new_root = root_of(block[np.ix_(is_parameter, is_parameter)])
    # Each side's covariance with independent unit errors of the parameters.
    of_others = np.linalg.solve(old_root, covariance[np.ix_(parameters, others)])
    of_coefficients = np.linalg.solve(new_root, block[is_parameter])
    covariance[np.ix_(places, places)] = block
    covariance[np.ix_(places, others)] = of_coefficients.T @ of_others
    covariance[np.ix_(others, places)] = of_others.T @ of_coefficients


def _gamma_freedom(precisions: Floats, weights: Floats) -> Floats:
    """Satterthwaite's degrees of freedom: those of the chi-squared law that scatters as each column does."""
    scatter = weights @ (precisions / (weights @ precisions) - 1) ** 2
    return np.minimum(2 / scatter, NORMAL_FREEDOM)


def _quantiles(variances: Variances, nodes: Nodes) -> Floats:
    """(SCORES, d) of each variance."""
    well_determined = _well_determined(variances, nodes)
    wald_sd = np.sqrt(variances.first_covariance().diagonal())
    points = np.empty((len(SCORES), len(variances.indices)))
    for k, coordinate in enumerate(nodes.points.T):
        if well_determined[k]:
            points[:, k] = _log_gamma_quantiles(coordinate, nodes.weights, wald_sd[k])
        else:
            order = coordinate.argsort()
            below = np.cumsum(nodes.weights[order]) - nodes.weights[order] / 2
            points[:, k] = np.interp(ndtr(SCORES), below, coordinate[order])
    return variances.variances_at(points)


def _log_gamma_quantiles(logarithms: Floats, weights: Floats, wald_sd: float) -> Floats:
    """Those of the logarithm of a gamma variable, which is shifted and scaled to have the nodes' three moments."""
    mean = weights @ logarithms
    sd = np.sqrt(weights @ (logarithms - mean) ** 2)
    # A variance's skewness is about its sd. Any much greater is the noise of having few nodes.
    skewness = np.clip(weights @ ((logarithms - mean) / sd) ** 3, -2 * sd, 1.5 * sd)
    shapes = np.geomspace(1e6, 0.1, 400)
    shape = np.interp(abs(skewness), -polygamma(2, shapes) / polygamma(1, shapes) ** 1.5, shapes)
    standard = (digamma(shape) - np.log(gammainccinv(shape, ndtr(SCORES)))) / np.sqrt(polygamma(1, shape))
    if wald_sd < WELL_DETERMINED:  # the regression can miss how a variance trades off with a parameter
        sd = max(sd, wald_sd)
    return mean + sd * (standard if skewness > 0 else -standard[::-1])
