"""Hierarchical Kalman filtering of sensor streams.

The names listed here are the public Python API. Every module below is internal.
"""

import importlib
from typing import TYPE_CHECKING

from streamfilter.errors import ConfigError, ReadingError, StateError, StreamfilterError

if TYPE_CHECKING:
    from streamfilter.api import Estimates, Filter, Moments, Posterior
    from streamfilter.autoconfig.frames import init, replay
    from streamfilter.learning.api import Fit, fit

__all__ = [
    "ConfigError",
    "Estimates",
    "Filter",
    "Fit",
    "Moments",
    "Posterior",
    "ReadingError",
    "StateError",
    "StreamfilterError",
    "fit",
    "init",
    "replay",
]


def __getattr__(name: str) -> object:
    """Load the API on first use, so that the command line starts without numba."""
    if name not in __all__:
        raise AttributeError(f"module 'streamfilter' has no attribute {name!r}")
    homes = {
        "Fit": "learning.api",
        "fit": "learning.api",
        "init": "autoconfig.frames",
        "replay": "autoconfig.frames",
    }
    return getattr(importlib.import_module(f"streamfilter.{homes.get(name, 'api')}"), name)
