"""Findings as Python warnings."""

import inspect
import os
import warnings
from collections.abc import Iterable
from pathlib import Path

from amle.errors import FitWarning
from amle.findings import Finding


def emit(findings: Iterable[Finding]) -> None:
    """Warn of each, at the line of the user's program that led here, however deep the call is."""
    package = f"{Path(__file__).parents[1]}{os.sep}"
    ours = [depth for depth, file in enumerate(_callers_files(), 1) if file.startswith(package)]
    for found in findings:
        # The outermost of our frames, since NumPy's errstate puts frames of its own among them.
        warnings.warn(found.text, FitWarning, stacklevel=max(ours) + 1)


def _callers_files() -> list[str]:
    """The file of each frame on the stack, from that of this function's caller outwards."""
    files = []
    frame = inspect.currentframe()
    while frame is not None:
        files.append(frame.f_code.co_filename)
        frame = frame.f_back
    return files[1:]
