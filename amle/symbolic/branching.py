"""What happens when Python or NumPy is asked to choose between symbols, as in max(c, 0).

That happens in the user's own line, before amle sees the expression, so only CasADi's class can say what to write
instead. The two methods that are replaced here give every result that they gave before.
"""

from typing import Any

import casadi as ca
import numpy as np

from amle.errors import ModelError

_EXTREMES = {np.maximum: ca.fmax, np.minimum: ca.fmin, np.fmax: ca.fmax, np.fmin: ca.fmin}

_casadi_bool = ca.SX.__bool__
_casadi_ufunc = ca.SX.__array_ufunc__


class NoTruthValue(ModelError, RuntimeError):
    """It is also the RuntimeError that CasADi raises, for code that catches that."""


def _truth_value(symbol: ca.SX) -> bool:
    try:
        return _casadi_bool(symbol)
    except RuntimeError:
        if not symbol.is_scalar():
            raise
        raise NoTruthValue(
            "A symbol has no value yet, so Python's max, min, if, and, or cannot decide by it. Write amle.fmax(a, b), "
            "amle.fmin(a, b) or amle.where(test, a, b) instead."
        ) from None


def _ufunc(symbol: ca.SX, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
    """np.maximum is amle.fmax, without CasADi's page of warning about NumPy."""
    is_plain_call = method == "__call__" and not options and ca.GlobalOptions.getNumpyMode() == 0
    if ufunc in _EXTREMES and is_plain_call:
        return _EXTREMES[ufunc](*operands)
    return _casadi_ufunc(symbol, ufunc, method, *operands, **options)


def explain_to_users() -> None:
    ca.SX.__bool__ = _truth_value
    ca.SX.__array_ufunc__ = _ufunc
