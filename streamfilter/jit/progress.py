"""Say that kernels are being compiled, so that a first start does not look like a hang."""

import logging
import math
import time
from typing import Any

from numba.core.event import Listener

log = logging.getLogger(__name__)
log.setLevel(logging.INFO)

_QUIET_SECONDS, _EVERY_SECONDS = 2.0, 5.0


class Progress(Listener):
    """Hears of each function that numba compiles, and of none that comes from the cache."""

    def __init__(self) -> None:
        self._functions, self._due = 0, math.inf

    def on_start(self, event: Any) -> None:
        if self._due == math.inf and _is_ours(event):
            self._due = time.monotonic() + _QUIET_SECONDS

    def on_end(self, event: Any) -> None:
        if _is_ours(event):
            self._functions += 1
            if (now := time.monotonic()) >= self._due:
                self._due = now + _EVERY_SECONDS
                log.info("compiling, for the first run only: %d functions so far", self._functions)


def _is_ours(event: Any) -> bool:
    return bool(event.data["dispatcher"].py_func.__module__.startswith("streamfilter."))
