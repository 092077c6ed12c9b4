"""The errors and the warning that users meet."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class AmleError(Exception):
    """A mistake that the user can mend; the message says how."""


class ModelError(AmleError):
    """The model, or an option given with it, is wrong."""


class DataError(AmleError):
    """A table or a file is wrong."""


class OutOfMemory(AmleError, MemoryError):
    """The work is too large for this machine."""


class FitWarning(UserWarning):
    """A result needs care before it is used."""


@contextmanager
def memory_explained() -> Iterator[None]:
    """Turn the ways in which libraries run out of memory into one error that says what to do."""
    try:
        yield
    except OutOfMemory:
        raise
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "bad_alloc" not in str(error):  # CasADi's only sign of it
            raise
        raise OutOfMemory(
            "There is not enough memory for this. Use fewer rows, knots, particles or jobs, or close other programs."
        ) from error


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists the known ones."""
    names = [str(item) for item in known]
    close = get_close_matches(str(name), names, n=1)
    if close:
        return f"Did you mean {close[0]!r}?"
    return f"Choose from: {', '.join(names)}." if names else "There are none."
