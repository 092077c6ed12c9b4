"""Progress on long work, shown on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

LONG_WORK: Any = "long work"  # the command line's value for progress=, beside the public True, False and None
QUICK = 1.5  # seconds; work that ends sooner shows nothing, unless progress was asked for
REDRAW_ON_TERMINAL = 0.2  # seconds
REDRAW_IN_LOG = 5.0  # where each redrawing stays


@contextmanager
def meter(
    wanted: bool | str | None, label: str, total: int | None = None, done: int = 0
) -> Iterator[Callable[[str], None]]:
    """Gives a function to call, with a remark, after each unit of work.

    True always shows it. None shows long work on a terminal, and LONG_WORK shows it anywhere.
    """
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    is_shown = on_terminal if wanted is None else bool(wanted)
    if not is_shown:
        yield lambda remark: None
        return
    from tqdm import tqdm

    always = wanted is True
    with tqdm(
        desc=label,
        total=total,
        initial=done,
        mininterval=REDRAW_ON_TERMINAL if on_terminal else REDRAW_IN_LOG,
        delay=0 if always else QUICK,
        leave=always,
        file=sys.stderr,
    ) as bar:

        def advance(remark: str) -> None:
            bar.set_postfix_str(remark, refresh=False)
            bar.update()

        yield advance
