"""The clock of the fit that is running, and word of what that fit is doing.

Every long loop calls `time_is_up`, however deep it lies, so the limit travels in a context variable instead of
through every signature. Outside `watching` there is no limit, and nobody listens.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from amle import interrupts
from amle.findings import Finding, Status, finding


@dataclass
class Watch:
    limit: float  # seconds
    deadline: float  # on the monotonic clock
    show: Callable[[str], None]  # is called often, with the current activity
    activity: str = ""
    rang: bool = False  # whether some loop has been told that the time is up


_running: ContextVar[Watch | None] = ContextVar("watch", default=None)
_effort: ContextVar[float] = ContextVar("effort", default=0.0)
_most_effort: ContextVar[float] = ContextVar("most effort", default=math.inf)


class EffortSpent(Exception):
    """Ends the work inside `effort_until`."""


@contextmanager
def watching(limit: float | None, show: Callable[[str], None] = lambda activity: None) -> Iterator[Watch]:
    """Give the work inside `limit` seconds, or as long as it needs."""
    seconds = math.inf if limit is None else limit
    watch = Watch(seconds, time.monotonic() + seconds, show)
    token = _running.set(watch)
    try:
        yield watch
    finally:
        _running.reset(token)


def doing(activity: str) -> None:
    """Say which stage the fit has reached, as in "climbing from the guesses"."""
    if watch := _running.get():
        watch.activity = activity
        watch.show(activity)


def still_working() -> None:
    """Keep the display of progress alive, and raise a Ctrl-C that some library has swallowed."""
    interrupts.raise_if_pending()
    if watch := _running.get():
        watch.show(watch.activity)


def time_is_up() -> bool:
    """Whether to stop now. A fit that has been told so ends unconverged. Asking does what `still_working` does."""
    still_working()
    watch = _running.get()
    if watch is None:
        return False
    watch.rang = watch.rang or time.monotonic() >= watch.deadline
    return watch.rang


def spend(seconds: float) -> None:
    """Count work that would take this long on a nominal machine."""
    _effort.set(_effort.get() + seconds)
    if _effort.get() > _most_effort.get():
        raise EffortSpent


@contextmanager
def effort_until(most: float) -> Iterator[None]:
    """For work that is of no use unless it is finished: it raises EffortSpent once `effort` passes `most`."""
    token = _most_effort.set(most)
    try:
        yield
    finally:
        _most_effort.reset(token)


def effort() -> float:
    """The nominal seconds spent so far. Searches budget by these, so that no result depends on a machine's speed."""
    return _effort.get()


def out_of_time() -> Finding:
    """The failure of a loop that `time_is_up` has stopped."""
    watch = _running.get()
    return finding(Status.TIME_LIMIT, limit=watch.limit if watch else math.inf)
