"""The multipliers of a solved Pyomo model, for the `dual` suffix with which a user asks for them."""

from collections.abc import Iterable
from typing import Any

import pyomo.environ as pyo


def dual_suffix(block: Any) -> Any:
    """The suffix, or None if the model does not ask."""
    suffix = block.component("dual")
    return suffix if isinstance(suffix, pyo.Suffix) and suffix.active and suffix.import_enabled() else None


def store_duals(block: Any, constraints: Iterable[Any], duals: Iterable[float]) -> None:
    if (suffix := dual_suffix(block)) is not None:
        suffix.clear()
        suffix.update(zip(constraints, map(float, duals)))
