"""Stopping IPOPT from outside: at the time limit, at Ctrl-C, or when one of our own functions raises an error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from amle import interrupts, watch


class Brake:
    """An exception cannot pass through IPOPT. So it is kept here, IPOPT is told to stop, and it is raised after."""

    def __init__(self) -> None:
        self.error: BaseException | None = None

    def is_on(self) -> bool:
        return self.error is not None or interrupts.is_pending() or watch.time_is_up()

    def noting_errors(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def noting(*arguments: Any) -> Any:
            try:
                return function(*arguments)
            except BaseException as error:
                self.error = error
                raise

        return noting

    @contextmanager
    def around_solve(self) -> Iterator[None]:
        self.error = None
        try:
            with interrupts.deferred():
                yield
        finally:
            if self.error is not None:
                raise self.error
