"""Stopping on a signal before the event loop runs."""

import os
import signal


def exit_on_signals() -> None:
    """Exit at once on SIGTERM or SIGINT, until the event loop installs its own handlers.

    Importing and compiling are slow, and may swallow the exception that a handler would raise.
    """
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: os._exit(0))
