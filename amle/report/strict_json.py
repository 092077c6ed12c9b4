"""Numbers to and from strict JSON, which has neither NaN nor infinity."""

from typing import Any

import numpy as np

from amle.arrays import Floats

_INFINITE = {np.inf: "inf", -np.inf: "-inf"}


def plain(value: Any, infinite: bool = True) -> Any:
    """With Python's own types throughout. NaN becomes null. So does an infinity, or if `infinite` a string."""
    if isinstance(value, np.ndarray):
        return value.tolist() if np.isfinite(value).all() else plain(value.tolist(), infinite)
    if isinstance(value, dict):
        return {key: plain(item, infinite) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, infinite) for item in value]
    if isinstance(value, str):
        return str(value)  # a pickle must not hold one of our enums
    if isinstance(value, float | np.floating) and not np.isfinite(value):
        return _INFINITE.get(float(value)) if infinite else None
    return value.item() if isinstance(value, np.generic) else value


def floats(stored: Any) -> Floats:
    """The inverse of `plain`, for numbers."""
    return np.array(stored, dtype=float)


def restored_row(row: dict[str, Any]) -> dict[str, Any]:
    """The inverse of `plain`, for a row that holds counts and flags as well."""
    not_finite = (None, *_INFINITE.values())
    return {name: float(floats(cell)) if cell in not_finite else cell for name, cell in row.items()}
