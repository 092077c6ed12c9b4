"""Progress on long work, shown on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

LONG_WORK: Any = "long work"
QUICK = 1.5  # seconds; work that ends sooner shows nothing, unless progress was asked for


@contextmanager
def meter(
    wanted: bool | str | None, label: str, total: int | None = None, done: int = 0
) -> Iterator[Callable[[str], None]]:
    """Gives a function to call, with a remark, after each unit of work.

    True always shows it. None shows long work on a terminal, and LONG_WORK shows it anywhere.
    """
    if not (wanted or (wanted is None and sys.stderr is not None and sys.stderr.isatty())):
        yield lambda remark: None
        return
    from tqdm import tqdm

    options: dict[str, Any] = {"delay": 0 if wanted is True else QUICK, "leave": wanted is True, "file": sys.stderr}
    with tqdm(desc=label, total=total, initial=done, mininterval=0.2 if sys.stderr.isatty() else 5, **options) as bar:

        def advance(remark: str) -> None:
            bar.set_postfix_str(remark, refresh=False)
            bar.update()

        yield advance
