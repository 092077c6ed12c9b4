"""Parameters, disturbance intensities and confidence intervals for dynamic process models."""

import lazy_loader

from amle import checkout

__version__ = "0.1.0"

checkout.find_outer_packages()

# The public names are listed in __init__.pyi, where editors and type checkers read them. Each is imported on
# first use, so that the command line starts quickly.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)

# `from amle import *` must not replace a user's own `models` or `solvers`.
__all__ = [name for name in _names if name not in checkout.OUTER_PACKAGES]
