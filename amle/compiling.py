"""Numba kernels, compiled once per installation and kept on disk. No kernel depends on a model.

Numba trusts a stored kernel as long as that kernel's own file is unchanged, whatever became of the helpers and the
constants that were compiled into it. So each kernel's name, under which it is stored, ends in a fingerprint of its
file and of all that the file imports from amle, directly or not.
"""

import gc
import hashlib
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums let loops vectorise. NaN and infinity keep their meaning: failures are found by them.
_ARITHMETIC = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True}

_ROOT = Path(__file__).parents[1]
# Parsing the files in earnest would slow every start.
_IMPORT = re.compile(r"^ *(?:from +([\w.]+) +)?import +(\([^)]*\)|.*)", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile on first call. Numba caches beside the source or, failing that, in the user's cache folder."""
    return _stored(function, _nrt=True)  # or it would take after an `in_place` caller


def in_place(function: Function) -> Function:
    """A `kernel` that neither makes nor returns an array. So it counts no references, and compiles much sooner."""
    return _stored(function, _nrt=False)


def helper(function: Function) -> Function:
    """As `in_place`, for a function that only kernels call."""
    return _compiled(function, _nrt=False, no_cpython_wrapper=True)


def _stored(function: Function, **options: Any) -> Function:
    function.__qualname__ += f"_{_fingerprint(function.__module__)}"
    try:
        return _compiled(function, cache=True, **options)
    except RuntimeError:  # no folder is writable, so each process compiles for itself
        return _compiled(function, **options)


def _compiled(function: Function, **options: Any) -> Function:
    dispatcher = numba.njit(**options, **_ARITHMETIC)(function)
    if numba.config.DISABLE_JIT:
        return function
    # Numba would compile it again for each constant, such as 0 or True, that another kernel passes to it.
    for_types = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: for_types(tuple(map(numba.types.unliteral, args)), kws)
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """A helper that is merged into the kernels that call it, so that a call costs nothing."""
    return cast(Function, numba.njit(inline="always", **_ARITHMETIC)(function))


def also_in_kernels(function: Function) -> Function:
    """A function that stays plain Python, for arrays, and that kernels can also call, on numbers."""
    return cast(Function, register_jitable(**_ARITHMETIC)(function))


@cache
def _fingerprint(module: str) -> str:
    files = {_file_of(module)}
    waiting = list(files)
    while waiting:
        imported = set(_imported_by(waiting.pop())) - files
        files |= imported
        waiting += imported
    return hashlib.sha256("".join(_source(file) for file in sorted(files)).encode()).hexdigest()[:12]


@cache
def _file_of(module: str) -> Path:
    path = _ROOT.joinpath(*module.split("."))
    return path / "__init__.py" if path.is_dir() else path.with_suffix(".py")


@cache
def _source(file: Path) -> str:
    """Nothing if there is no such file, as when an imported name is a function's."""
    try:
        return file.read_text(encoding="utf-8")
    except OSError:
        return ""


def _imported_by(file: Path) -> Iterator[Path]:
    package = ".".join(file.parent.relative_to(_ROOT).parts)
    for origin, names in _IMPORT.findall(_source(file)):
        modules = re.findall(r"\w[\w.]*", names)
        if origin:
            origin = resolve_name(origin, package)
            modules = [origin, *(f"{origin}.{name}" for name in modules)]
        yield from (_file_of(module) for module in modules if module.partition(".")[0] == "amle")


def _remove_outdated(dispatcher: Any) -> None:
    """Delete what other versions stored for this kernel, which would otherwise pile up."""
    folder = dispatcher.stats.cache_path
    if folder is None:
        return
    function = dispatcher.py_func
    prefix = f"{Path(function.__code__.co_filename).stem}.{function.__name__}"
    any_version = re.compile(rf"{re.escape(prefix)}(_[0-9a-f]{{12}})?-")
    for stored in Path(folder).glob(f"{prefix}*.nb[ic]"):
        if any_version.match(stored.name) and function.__qualname__ not in stored.name:
            with suppress(OSError):  # another process may be tidying too
                stored.unlink()


class _Notice(event.Listener):
    """Explains the pause, the first time that a process compiles one of our kernels; and tidies up after each."""

    given = False
    was_collecting: list[bool] = []

    def on_start(self, started: Any) -> None:
        # The compiler makes many small objects, and looking through them for garbage would slow it by a fifth.
        self.was_collecting.append(gc.isenabled())
        gc.disable()
        if not self.given and _is_ours(started.data["dispatcher"]):
            self.given = True
            print("amle is compiling its numerical kernels; later runs reuse them.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        if self.was_collecting.pop():
            gc.enable()
        if _is_ours(ended.data["dispatcher"]):
            _remove_outdated(ended.data["dispatcher"])


def _is_ours(dispatcher: Any) -> bool:
    return (dispatcher.py_func.__module__ or "").startswith("amle.")


event.register("numba:compile", _Notice())
