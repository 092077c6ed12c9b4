"""Stopping IPOPT from outside: at the time limit, at Ctrl-C, or when one of our own functions raises an error."""

from collections.abc import Iterator
from contextlib import contextmanager

from amle import interrupts, watch


class Brake:
    """An exception cannot pass through IPOPT. So it is kept here, IPOPT is told to stop, and it is raised after."""

    def __init__(self) -> None:
        self.error: BaseException | None = None

    def is_on(self) -> bool:
        return self.error is not None or interrupts.is_pending() or watch.time_is_up()

    @contextmanager
    def around_solve(self) -> Iterator[None]:
        self.error = None
        try:
            with interrupts.deferred():
                yield
        finally:
            if self.error is not None:
                raise self.error
