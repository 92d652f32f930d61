"""Signals, from before the event loop runs."""

import os
import signal
from collections.abc import Callable


def exit_on_signals() -> None:
    """Exit at once on SIGTERM or SIGINT, until the event loop installs its own handlers.

    Importing and compiling are slow, and may swallow the exception that a handler would raise.
    """
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: os._exit(0))


def note_hangups() -> Callable[[], bool]:
    """Survive SIGHUP from now on. Returns a function that tells whether one has come since its last call."""
    pending: list[int] = []
    signal.signal(signal.SIGHUP, lambda number, _: pending.append(number))

    def has_come() -> bool:
        count = len(pending)
        del pending[:count]
        return count > 0

    return has_come
