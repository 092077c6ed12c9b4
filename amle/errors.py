"""The errors and the warning that users meet."""

from collections.abc import Iterable
from difflib import get_close_matches


class AmleError(Exception):
    """A mistake that the user can mend; the message says how."""


class ModelError(AmleError):
    """The model, or an option given with it, is wrong."""


class DataError(AmleError):
    """A table or a file is wrong."""


class FitWarning(UserWarning):
    """A result needs care before it is used."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists the known ones."""
    names = [str(item) for item in known]
    close = get_close_matches(str(name), names, n=1)
    if close:
        return f"Did you mean {close[0]!r}?"
    return f"Choose from: {', '.join(names)}." if names else "There are none."
