"""Long work: it shows its progress on standard error, stops at Ctrl-C, and says so if it runs out of memory."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from amle import interrupts
from amle.errors import memory_explained

QUICK = 1.5  # seconds; work that ends sooner shows nothing, unless progress was asked for
REDRAW_IN_PLACE = 0.2  # seconds, on a terminal or in a notebook
REDRAW_IN_LOG = 5.0  # where each redrawing stays
NOTEBOOKS = ("ipykernel", "marimo")  # whose streams redraw a line, though they are not terminals
WITHOUT_A_TOTAL = "{desc} [{elapsed}{postfix}]"


class Meter:
    """Call it, with a remark, after each unit of work. Its line appears only once the work has proved long."""

    def __init__(self, wanted: bool | None, label: str, total: int | None, done: int, outer: "Meter | None") -> None:
        self.is_shown = (wanted is None or bool(wanted)) and sys.stderr is not None
        self.stays = bool(wanted)
        self.label = label
        self.total = total
        self.done = done
        self.outer = outer
        self.remark = ""
        self.bar: Any = None
        self.interval = REDRAW_IN_PLACE if self.is_shown and _redraws_in_place() else REDRAW_IN_LOG
        self.began = time.monotonic()
        self.due = self.began if self.stays else self.began + max(QUICK, self.interval)

    def __call__(self, remark: str) -> None:
        self.done += 1
        self.show(remark)

    def show(self, remark: str) -> None:
        """Say what is under way. It costs next to nothing between redrawings."""
        interrupts.raise_if_pending()
        self.remark = remark
        if not self.is_shown:
            if self.outer is not None:  # a fit inside a study keeps the study's clock running
                self.outer.show(self.outer.remark)
        elif time.monotonic() >= self.due:
            self._draw()

    def close(self) -> None:
        if self.bar is not None:
            if self.stays:
                self._draw()
            self.bar.close()

    def _draw(self) -> None:
        now = time.monotonic()
        self.due = now + self.interval
        if self.bar is None:
            from tqdm import tqdm

            self.bar = tqdm(
                desc=self.label,
                total=self.total,
                initial=self.done,
                postfix=self.remark,
                bar_format=WITHOUT_A_TOTAL if self.total is None else None,
                leave=self.stays,
                delay=1e-9,  # or it would draw once before its clock has been set back
                file=sys.stderr,
            )
            if self.bar.disable:  # by the user's TQDM_DISABLE
                self.is_shown = False
                return
            self.bar.start_t -= now - self.began
        self.bar.n = self.done
        self.bar.set_postfix_str(self.remark)


def _redraws_in_place() -> bool:
    return sys.stderr.isatty() or type(sys.stderr).__module__.startswith(NOTEBOOKS)


_current: ContextVar[Meter | None] = ContextVar("meter", default=None)


@contextmanager
def meter(wanted: bool | None, label: str, total: int | None = None, done: int = 0) -> Iterator[Meter]:
    """Run long work. True always shows its progress, False never does, and None does if the work proves long."""
    own = Meter(wanted, label, total, done, _current.get())
    token = _current.set(own)
    try:
        with interrupts.honoured(), memory_explained():
            own.show("")
            yield own
    finally:
        _current.reset(token)
        own.close()
