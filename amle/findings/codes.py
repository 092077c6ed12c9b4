"""Every outcome that a fit can have.

The values of `Status`, `Caution` and `Note` are public and stand in saved fits, so none may be renamed.
FEW_MEASUREMENTS and VARIANCE_UNMET stand only in fits that were saved in format 1, so they have no wording.
"""

from enum import StrEnum, auto


class Code(StrEnum):
    """A member is its own name in lower case, and shows itself as that plain string."""

    def __repr__(self) -> str:
        return repr(self.value)


class Status(Code):
    """How a solve or a search ended."""

    SOLVED = auto()
    TIME_LIMIT = auto()
    # The inner problem: the states' paths, at given variances.
    NOT_FINITE = auto()
    INNER_ITERATION_LIMIT = auto()
    NO_PROGRESS = auto()
    INFEASIBLE = auto()
    DIVERGED = auto()
    SOLVER_TIME_LIMIT = auto()
    IPOPT_FAILED = auto()
    FILTER_DIVERGED = auto()
    # The outer problem: the search for the highest likelihood.
    ITERATION_LIMIT = auto()
    IMPOSSIBLE_DATA = auto()
    SLOPE_NOT_FINITE = auto()
    UNSOLVABLE_NEARBY = auto()
    STUCK = auto()
    NOT_A_MAXIMUM = auto()
    EXACT_FIT = auto()
    UNBOUNDED = auto()
    EM_STALLED = auto()
    # The outer problem of the amle method: the search for the intensities.
    NO_ROOT = auto()
    ROOT_MISSED = auto()
    TOO_FEW_DATA = auto()
    # The particle methods.
    PARTICLES_LOST = auto()
    PARTICLES_COLLAPSED = auto()
    PARTICLES_STALLED = auto()
    UNSETTLED = auto()
    MONTE_CARLO_ERROR = auto()


class Caution(Code):
    """A reason to take care with a result."""

    # The data.
    DATA_READING = auto()
    UNITS_DIFFER = auto()
    COLUMN_MISSING = auto()
    INPUT_STARTS_LATE = auto()
    START_OUTSIDE_SPAN = auto()
    TIME_MAY_BE_SCALED = auto()
    OUTPUT_ABSENT = auto()
    LATE_FIRST_ROW = auto()
    START_CONTRADICTED = auto()
    # What the data determine.
    NOT_IDENTIFIABLE = auto()
    IN_NO_EQUATION = auto()
    NO_EFFECT = auto()
    POORLY_DETERMINED = auto()
    INITIAL_STATE_UNDETERMINED = auto()
    INTENSITY_UNDETERMINED = auto()
    NOISE_UNKNOWN = auto()
    SINGULAR_COVARIANCE = auto()
    FEW_MEASUREMENTS = auto()
    RIVAL_OPTIMUM = auto()
    SEARCH_UNSETTLED = auto()
    FIRST_VALUE_LEFT_OUT = auto()
    PROFILE_FOUND_BETTER = auto()
    # Bounds.
    AT_ZERO = auto()
    ON_BOUND = auto()
    INITIAL_STATE_ON_BOUND = auto()
    STATE_HELD = auto()
    STATE_OUT_OF_BOUNDS = auto()
    ROOT_OUT_OF_BOUNDS = auto()
    ROOT_CHANGES = auto()
    # The noise.
    VARIANCE_TOO_SMALL = auto()
    VARIANCE_TOO_LARGE = auto()
    VARIANCE_UNMET = auto()
    LACK_OF_FIT = auto()
    EXPERIMENTS_DISAGREE = auto()
    WILD_POINT = auto()
    HEAVY_TAILS = auto()
    # The approximations.
    AMLE_BIASED = auto()
    AMLE_BIASED_AT_BOUND = auto()
    NOT_SMOOTH = auto()
    PATH_ON_KINK = auto()
    STATE_SWITCH = auto()
    FORCING_UNRESOLVED = auto()
    ROOT_OF_NEGATIVE = auto()
    MESH_TOO_COARSE = auto()
    FILTER_LOST_TRACK = auto()
    FILTER_BIASED = auto()
    BOOTSTRAP_FAILURES = auto()
    # The particle methods.
    LIKELIHOOD_NOISY = auto()
    PARTICLES_STRAYED = auto()
    NOT_RESOLVED = auto()
    SEED_MATTERS = auto()
    FORECAST_COLLAPSED = auto()
    DIAGONAL_SHORTCUT = auto()
    NETWORK_TAKEN_AS_EXACT = auto()
    OWN_COORDINATES = auto()
    # A warning in a file that was saved without codes.
    UNCODED = auto()


class Advice(Code):
    """A further remedy, which follows the sentence of a failure."""

    BESIDE_NAN = auto()
    BOUNDS_ARE_HARD = auto()
    PLAIN_EM_IS_SLOW = auto()


class Obstacle(Code):
    """Why the amle method does not suit a problem. Its wording is a clause, to follow "because"."""

    UNKNOWN_VARIANCE = auto()
    ZERO_VARIANCE = auto()
    TIED_INTENSITY = auto()
    TOO_MANY_INTENSITIES = auto()
    HIDDEN_DISTURBANCE = auto()
    NO_STATES = auto()
    NOISE_NOT_GAUSSIAN = auto()
    AMLE_NOT_CONVERGED = auto()
    FAILED_SELF_CHECK = auto()
    FAILED_SELF_CHECK_AT_BOUND = auto()
    UNMET_FEATURE = auto()
    CHALLENGED = auto()
    MEETS_A_KINK = auto()
    ENDS_ON_A_BOUND = auto()


class Note(Code):
    """In a table of estimates: why a value has no standard error."""

    NOT_CONVERGED = "not converged"
    EXACT_FIT = "exact fit"
    NOT_IDENTIFIABLE = "not identifiable"
    IN_NO_EQUATION = "in no equation"
    NO_EFFECT = "no effect"
    NOISE_UNKNOWN = "noise unknown"
    SINGULAR_MATRIX = "singular matrix"
    AT_ZERO = "at zero"
    AT_LOWER_BOUND = "at lower bound"
    AT_UPPER_BOUND = "at upper bound"
    NOT_RESOLVED = "not resolved"
    BIASED = "biased"
    NONE_FROM_RBF_EM = "none from rbf-em"
