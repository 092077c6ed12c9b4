"""Numba kernels, compiled once per installation and kept on disk. No kernel depends on a model."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums let loops vectorise. NaN and infinity keep their meaning: failures are found by them.
_ARITHMETIC = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def kernel(function: Function) -> Function:
    """Compile on first call. Numba caches beside the source or, failing that, in the user's cache folder."""
    try:
        return cast(Function, numba.njit(cache=True, **_ARITHMETIC)(function))
    except RuntimeError:  # no folder is writable, so each process compiles for itself
        return cast(Function, numba.njit(**_ARITHMETIC)(function))


def inlined(function: Function) -> Function:
    """A helper that is merged into the kernels that call it, so that a call costs nothing."""
    return cast(Function, numba.njit(inline="always", **_ARITHMETIC)(function))


def also_in_kernels(function: Function) -> Function:
    """A function that stays plain Python, for arrays, and that kernels can also call, on numbers."""
    return cast(Function, register_jitable(**_ARITHMETIC)(function))


class _Notice(event.Listener):
    """Explains the pause, the first time that a process compiles one of our kernels."""

    given = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self.given and module.startswith("amle."):
            self.given = True
            print("amle is compiling its numerical kernels; later runs reuse them.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        """Numba requires this hook, but there is nothing to add."""


event.register("numba:compile", _Notice())
