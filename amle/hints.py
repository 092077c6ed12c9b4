"""Types for the arguments of public functions. Each is as wide as what the function accepts, and no wider."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Protocol, SupportsFloat

import numpy as np

from amle.data import Experiment


class Labelled(Protocol):
    """A DataFrame or a Series. Without stubs pandas is untyped, and naming its classes would let anything pass."""

    def to_numpy(self) -> Any: ...


class NamedValues(Protocol):
    """A dict or a Series of numbers by name."""

    def items(self) -> Iterable[tuple[Hashable, SupportsFloat]]: ...


FilePath = str | os.PathLike[str]
OneTable = FilePath | Labelled | Mapping[Any, Any] | np.ndarray | Experiment
Data = OneTable | Sequence[Any]
Count = int | float | np.integer  # a float must be whole, as 1e3 is
