# The public names, one a line. `X as X` marks a name as exported. __init__.py reads this file too.

from . import models as models
from . import solvers as solvers  # type: ignore[attr-defined, unused-ignore]  # outside amle/ in a checkout
from .data import Experiment as Experiment
from .data import read as read
from .errors import AmleError as AmleError
from .errors import DataError as DataError
from .errors import FitWarning as FitWarning
from .errors import ModelError as ModelError
from .exporting import to_pyomo as to_pyomo
from .fitting import fit as fit
from .inference.likelihood_ratio import likelihood_ratio as likelihood_ratio
from .interop.importing import from_pyomo as from_pyomo
from .interop.parmest import from_parmest as from_parmest
from .planning.designing import design as design
from .result import Fit as Fit
from .result import load as load
from .studies.comparison import compare as compare
from .studies.monte_carlo import montecarlo as montecarlo
from .studies.simulation import Study as Study
from .studies.simulation import simulate as simulate
from .studies.sweeping import sweep as sweep
from .symbolic.functions import cos as cos
from .symbolic.functions import exp as exp
from .symbolic.functions import fmax as fmax
from .symbolic.functions import fmin as fmin
from .symbolic.functions import log as log
from .symbolic.functions import sin as sin
from .symbolic.functions import sqrt as sqrt
from .symbolic.functions import tanh as tanh
from .symbolic.functions import where as where
from .symbolic.laws import LogNormal as LogNormal
from .symbolic.laws import StudentT as StudentT
from .symbolic.learned import Learned as Learned
from .symbolic.model import Model as Model
from .symbolic.quantities import Normal as Normal
from .symbolic.quantities import Unknown as Unknown

__version__: str
