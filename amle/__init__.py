"""Parameters, disturbance intensities and confidence intervals for dynamic process models."""

from importlib import import_module
from pathlib import Path
from typing import Any

from amle.errors import AmleError, DataError, FitWarning, ModelError

__version__ = "0.1.0"

# In a checkout, `models` and `solvers` stand beside this package instead of inside it.
if not (Path(__file__).parent / "models").is_dir():
    __path__.append(str(Path(__file__).parent.parent))

# Each name is imported on first use, so that the command line starts quickly.
_HOMES = {
    "data": "Experiment read",
    "fitting": "fit",
    "inference.likelihood_ratio": "likelihood_ratio",
    "interop.exporting": "to_pyomo",
    "interop.importing": "from_pyomo",
    "result": "Fit load",
    "studies.comparison": "compare",
    "studies.monte_carlo": "montecarlo",
    "studies.sweeping": "sweep",
    "studies.simulation": "simulate Study",
    "symbolic.functions": "cos exp fmax fmin log sin sqrt tanh where",
    "symbolic.learned": "Learned",
    "symbolic.model": "Model",
    "symbolic.laws": "StudentT",
    "symbolic.quantities": "Normal Unknown",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}

__all__ = ["AmleError", "DataError", "FitWarning", "ModelError"]
__all__ += sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name in ("models", "solvers"):
        return import_module(f"amle.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'amle' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"amle.{_HOME_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
