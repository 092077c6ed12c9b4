"""Ctrl-C, kept from being lost in compiled libraries.

Python raises KeyboardInterrupt wherever the program happens to be. CasADi takes it for a failed evaluation and goes
on, Numba turns it into a SystemError, and a destructor drops it. So the interrupt is also noted as it arrives, and
raised again from a place where nothing catches it.
"""

import ctypes
import signal
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


class _State(threading.local):
    """Only the main thread receives signals, so in any other this stays as it is."""

    caught: BaseException | None = None
    is_noting = False
    is_deferring = False


_state = _State()


@contextmanager
def honoured() -> Iterator[None]:
    """An interrupt that arrives inside this block comes out of it, whatever caught it on the way."""
    usual = signal.getsignal(signal.SIGINT)
    if _state.is_noting or not callable(usual) or threading.current_thread() is not threading.main_thread():
        try:
            yield
        finally:
            raise_if_pending()
        return

    def note(number: int, frame: FrameType | None) -> None:
        try:
            usual(number, frame)  # the program's own handler decides what the signal means
        except BaseException as interrupt:
            is_repeated = is_pending()
            _state.caught = interrupt
            if _would_crash(frame):
                return
            if is_repeated or not _state.is_deferring:
                raise

    try:
        _state.is_noting = True
        signal.signal(signal.SIGINT, note)
        yield
    finally:
        try:
            signal.signal(signal.SIGINT, usual)
        finally:
            caught = _state.caught
            _state.caught = None
            _state.is_noting = False
        if caught is not None:
            raise caught from None


def _would_crash(frame: FrameType | None) -> bool:
    """Numba calls `ctypes.cast` to hand a kernel a random generator, and crashes Python if that call raises."""
    return any(caller.f_code is ctypes.cast.__code__ for caller, _ in traceback.walk_stack(frame))


@contextmanager
def deferred() -> Iterator[None]:
    """Hold a first interrupt back until the block ends. The work inside must ask `is_pending`, and stop."""
    with honoured():
        before = _state.is_deferring
        try:
            _state.is_deferring = True
            yield
        finally:
            _state.is_deferring = before


def is_pending() -> bool:
    return _state.caught is not None


def raise_if_pending() -> None:
    if _state.caught is not None and not _state.is_deferring:
        raise _state.caught from None
